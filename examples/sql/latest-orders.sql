-- From CSV to CSV: the last order of each customer and product. With ASC, it is the first. Run it in this folder.
SET 'execution.runtime-mode' = 'batch';

CREATE TABLE orders (customer STRING, product STRING, quantity INT, ordered_at TIMESTAMP(3))
WITH ('connector' = 'filesystem', 'path' = 'orders.csv', 'format' = 'csv');

CREATE TABLE latest (customer STRING, product STRING, quantity INT, ordered_at TIMESTAMP(3))
WITH ('connector' = 'filesystem', 'path' = 'latest', 'format' = 'csv');

INSERT INTO latest
SELECT customer, product, quantity, ordered_at
FROM (
  SELECT *, ROW_NUMBER() OVER (PARTITION BY customer, product ORDER BY ordered_at DESC) AS row_num
  FROM orders
)
WHERE row_num = 1;
