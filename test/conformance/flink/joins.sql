-- Cases as in scripts.sql, of queries that read several tables.
CREATE TABLE orders (
  id INT, item STRING, currency STRING, amount DECIMAL(6, 2), ts TIMESTAMP(3), pt AS PROCTIME(),
  WATERMARK FOR ts AS ts - INTERVAL '1' MINUTE
) WITH ('connector' = 'filesystem', 'path' = 'orders.csv', 'format' = 'csv', 'csv.null-literal' = '');
CREATE TABLE shipments (
  id BIGINT, item STRING, weight INT, ts TIMESTAMP(3), WATERMARK FOR ts AS ts - INTERVAL '45' SECOND
) WITH ('connector' = 'filesystem', 'path' = 'shipments.csv', 'format' = 'csv', 'csv.null-literal' = '');
CREATE TABLE deliveries (
  id INT, driver STRING, delivered TIMESTAMP(3), WATERMARK FOR delivered AS delivered - INTERVAL '1' SECOND
) WITH ('connector' = 'filesystem', 'path' = 'deliveries.csv', 'format' = 'csv');
CREATE TABLE rates (
  currency STRING, rate DECIMAL(4, 2), since TIMESTAMP(3), WATERMARK FOR since AS since - INTERVAL '1' MINUTE, PRIMARY KEY (currency) NOT ENFORCED
) WITH ('connector' = 'filesystem', 'path' = 'rates.csv', 'format' = 'csv', 'csv.null-literal' = '');
CREATE TABLE quotes (
  currency STRING, rate DECIMAL(4, 2), since TIMESTAMP(3), WATERMARK FOR since AS since - INTERVAL '1' MINUTE
) WITH ('connector' = 'filesystem', 'path' = 'rates.csv', 'format' = 'csv', 'csv.null-literal' = '');

-- case: an interval join
SELECT o.id, amount, weight, o.ts AS ordered, s.ts AS shipped
FROM orders o JOIN shipments s ON o.id = s.id AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '2' MINUTE;

-- case: an interval join with commas
SELECT o.id, weight FROM orders o, shipments s
WHERE s.id = o.id AND o.ts BETWEEN s.ts - INTERVAL '2' MINUTE AND s.ts + INTERVAL '30' SECOND AND weight < 20 AND amount > weight;

-- case: an interval join with strict bounds
SELECT o.id, weight FROM orders o INNER JOIN shipments s ON o.id = s.id AND s.ts > o.ts AND o.ts + INTERVAL '2' MINUTE > s.ts;

-- case: an interval join with intervals on both sides, and several bounds
SELECT o.id, weight FROM orders o JOIN shipments s ON o.item = s.item
  AND s.ts - INTERVAL '10' SECOND >= o.ts + INTERVAL '20' SECOND AND s.ts <= o.ts + INTERVAL '1' HOUR AND s.ts < INTERVAL '5' MINUTE + o.ts + INTERVAL '1' MINUTE;

-- case: an interval join of equal times
SELECT o.id, rate FROM orders o JOIN quotes q ON o.currency = q.currency AND o.ts = q.since;

-- case: an interval join whose bounds nothing meets
SELECT o.id, weight FROM orders o LEFT JOIN shipments s ON o.id = s.id AND s.ts BETWEEN o.ts + INTERVAL '1' MINUTE AND o.ts;

-- case: an interval join with no key
SELECT o.id, driver FROM orders o JOIN deliveries d ON delivered BETWEEN ts AND ts + INTERVAL '1' MINUTE;

-- case: an interval join by several keys and expressions
SELECT o.id, weight FROM orders o JOIN shipments s ON UPPER(o.item) = UPPER(s.item) AND s.id + 1 = o.id + 1 AND s.ts BETWEEN o.ts - INTERVAL '1' HOUR AND o.ts + INTERVAL '1' HOUR;

-- case: an interval join in which nulls are equal
SELECT o.id, weight FROM orders o JOIN shipments s ON o.id IS NOT DISTINCT FROM s.id AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '1' MINUTE;

-- case: an interval join with USING
SELECT * FROM (SELECT item, id, ts FROM orders) o JOIN deliveries USING (id) WHERE delivered BETWEEN ts AND ts + INTERVAL '3' MINUTE;

-- case: a left interval join
SELECT o.id, o.item, s.id AS shipment, weight, s.ts
FROM orders o LEFT JOIN shipments s ON o.id = s.id AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '2' MINUTE;

-- case: a right interval join
SELECT o.id, o.ts, s.id AS shipment, weight
FROM orders o RIGHT OUTER JOIN shipments s ON o.id = s.id AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '2' MINUTE;

-- case: a full interval join
SELECT o.id, amount, s.id AS shipment, weight, COALESCE(o.item, s.item) AS item
FROM orders o FULL JOIN shipments s ON o.id = s.id AND s.ts BETWEEN o.ts - INTERVAL '30' SECOND AND o.ts + INTERVAL '1' MINUTE;

-- case: a full interval join with a condition on each side
SELECT o.id, amount, s.id AS shipment, weight
FROM orders o FULL OUTER JOIN shipments s ON o.id = s.id AND amount < 15 AND weight > 1 AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '5' MINUTE;

-- case: the rows that a left interval join does not match
SELECT o.id, o.item FROM orders o LEFT JOIN shipments s ON o.id = s.id AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '2' MINUTE WHERE s.id IS NULL;

-- case: constants of a side that is missing
SELECT o.id, s.* FROM orders o
LEFT JOIN (SELECT id AS shipment, 'sent' AS status, COALESCE(weight, 0) AS weight, ts FROM shipments) s ON o.id = shipment AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '1' MINUTE;

-- case: an interval join of a table with itself
SELECT a.id AS earlier, b.id AS later FROM orders a JOIN orders b ON a.item = b.item AND b.ts > a.ts AND b.ts <= a.ts + INTERVAL '5' MINUTE;

-- case: two interval joins in a row
SELECT o.id, weight, driver FROM orders o
JOIN shipments s ON o.id = s.id AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '2' MINUTE
LEFT JOIN deliveries d ON d.id = o.id AND delivered BETWEEN o.ts AND o.ts + INTERVAL '3' MINUTE;

-- case: two interval joins with commas, the second by the time of the right side
SELECT o.id, weight, driver FROM orders o, shipments s, deliveries d
WHERE o.id = s.id AND d.id = s.id AND s.ts BETWEEN o.ts - INTERVAL '5' MINUTE AND o.ts + INTERVAL '2' MINUTE AND delivered BETWEEN s.ts AND s.ts + INTERVAL '2' MINUTE;

-- case: windows after an interval join
CREATE VIEW sent AS SELECT o.item, weight, o.ts FROM orders o LEFT JOIN shipments s ON o.id = s.id AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '10' MINUTE;
SELECT item, window_start, COUNT(*) AS n, SUM(weight) AS weight FROM TABLE(TUMBLE(TABLE sent, DESCRIPTOR(ts), INTERVAL '2' MINUTE)) GROUP BY item, window_start, window_end;

-- case: windows by the time of the right side of an interval join
SELECT TUMBLE_START(s.ts, INTERVAL '1' MINUTE) AS since, COUNT(o.id) AS orders, COUNT(s.id) AS shipments, MAX(o.item) AS a, MAX(s.item) AS b
FROM orders o JOIN shipments s ON o.item = s.item AND s.ts BETWEEN o.ts - INTERVAL '20' MINUTE AND o.ts + INTERVAL '1' MINUTE
GROUP BY TUMBLE(s.ts, INTERVAL '1' MINUTE);

-- case: the first row of each key after an interval join
SELECT item, id, shipped FROM (
  SELECT *, ROW_NUMBER() OVER (PARTITION BY item ORDER BY shipped) AS rn
  FROM (SELECT o.item, o.id, s.ts AS shipped FROM orders o JOIN shipments s ON o.id = s.id AND s.ts BETWEEN o.ts - INTERVAL '1' MINUTE AND o.ts + INTERVAL '30' MINUTE)
) WHERE rn = 1;

-- case: an interval join of deduplicated rows
CREATE VIEW firsts AS SELECT id, weight, ts FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY ts) AS rn FROM shipments) WHERE rn = 1;
SELECT o.id, weight FROM orders o JOIN firsts s ON o.id = s.id AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '30' MINUTE;

-- case: an interval join of windows
CREATE VIEW sold AS SELECT item, window_time AS t, COUNT(*) AS n FROM TABLE(TUMBLE(TABLE orders, DESCRIPTOR(ts), INTERVAL '5' MINUTE)) GROUP BY item, window_start, window_end, window_time;
SELECT sold.item, t, n, weight FROM sold JOIN shipments s ON sold.item = s.item AND s.ts BETWEEN t - INTERVAL '5' MINUTE AND t;

-- case: a window join
SELECT o.id, s.id AS shipment, o.window_start, s.window_end
FROM (SELECT * FROM TABLE(TUMBLE(TABLE orders, DESCRIPTOR(ts), INTERVAL '5' MINUTE))) o
FULL JOIN (SELECT * FROM TABLE(TUMBLE(TABLE shipments, DESCRIPTOR(ts), INTERVAL '5' MINUTE))) s
ON o.id = s.id AND o.window_start = s.window_start AND o.window_end = s.window_end;

-- case: a join of aggregated windows
SELECT o.item, o.window_end, n, weight
FROM (SELECT item, window_start, window_end, COUNT(*) AS n FROM TABLE(TUMBLE(TABLE orders, DESCRIPTOR(ts), INTERVAL '5' MINUTE)) GROUP BY item, window_start, window_end) o
LEFT JOIN (SELECT item, window_start, window_end, SUM(weight) AS weight FROM TABLE(TUMBLE(TABLE shipments, DESCRIPTOR(ts), INTERVAL '5' MINUTE)) GROUP BY item, window_start, window_end) s
ON o.item = s.item AND o.window_start = s.window_start AND o.window_end = s.window_end;

-- case: a left interval join in batch mode
SET 'execution.runtime-mode' = 'batch';
SELECT o.id, weight, driver FROM orders o
LEFT JOIN shipments s ON o.id = s.id AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '2' MINUTE
LEFT JOIN deliveries d ON o.id = d.id AND delivered > s.ts;

-- case: a join with no time bounds
SELECT * FROM (SELECT id, item, amount FROM orders) o JOIN (SELECT id, item, weight FROM shipments) s ON o.id = s.id AND (o.item = s.item OR weight > amount);

-- case: a full join with USING
SELECT * FROM (SELECT amount, item, id FROM orders) o FULL JOIN (SELECT id, weight, item FROM shipments) s USING (id, item);

-- case: the columns of USING, with and without their tables
SELECT id, o.id AS ordered, d.id AS delivered, driver FROM orders o RIGHT JOIN deliveries d USING (id);

-- case: columns of one name in a subquery
SELECT id, id0, driver FROM (SELECT * FROM orders o JOIN deliveries d ON o.id = d.id);

-- case: joins in parentheses
SELECT o.id, weight, driver FROM orders o LEFT JOIN (shipments s JOIN deliveries d ON s.id = d.id) ON o.id = s.id;

-- case: a natural join
SELECT * FROM (SELECT amount, id FROM orders) NATURAL LEFT JOIN (SELECT driver, id FROM deliveries);

-- case: a cross join
SELECT driver, n FROM deliveries CROSS JOIN (VALUES (1), (2)) AS t (n) WHERE id > n * 3;

-- case: a join with the last rows
CREATE VIEW newest AS SELECT currency, rate FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY currency ORDER BY since DESC) AS rn FROM quotes) WHERE rn = 1;
SELECT id, rate FROM orders LEFT JOIN newest ON orders.currency = newest.currency;

-- case: windows after a join in batch mode
SET 'execution.runtime-mode' = 'batch';
SELECT driver, TUMBLE_END(ts, INTERVAL '5' MINUTE) AS e, SUM(amount) AS total FROM orders o JOIN deliveries d ON o.id = d.id GROUP BY driver, TUMBLE(ts, INTERVAL '5' MINUTE);

-- case: a temporal join
SELECT id, amount * rate AS dollars, since FROM orders o JOIN rates FOR SYSTEM_TIME AS OF o.ts AS r ON o.currency = r.currency;

-- case: a left temporal join
SELECT id, orders.currency, rates.* FROM orders LEFT JOIN rates FOR SYSTEM_TIME AS OF orders.ts ON rates.currency = orders.currency;

-- case: a temporal join with a condition on the version
SELECT id, rate FROM orders o JOIN rates FOR SYSTEM_TIME AS OF o.ts r ON o.currency = r.currency AND rate > 1.06;

-- case: a left temporal join with further conditions
SELECT id, r.currency, rate FROM orders o LEFT JOIN rates FOR SYSTEM_TIME AS OF o.ts r ON o.currency = r.currency AND o.item <> 'jam' AND rate * amount > 5;

-- case: a temporal join with a deduplicating view
CREATE VIEW versions AS SELECT currency AS code, rate * 100 AS cents, since FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY currency ORDER BY since DESC) AS rn FROM quotes) WHERE rn = 1;
SELECT id, cents, since FROM orders o LEFT JOIN versions FOR SYSTEM_TIME AS OF o.ts v ON o.currency = v.code;

-- case: a temporal join with a view that filters before it deduplicates
CREATE VIEW versions AS SELECT currency, rate, since FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY currency ORDER BY since DESC) AS rn FROM quotes WHERE rate >= 1.10) WHERE rn = 1;
SELECT id, rate FROM orders o LEFT JOIN versions FOR SYSTEM_TIME AS OF o.ts v ON o.currency = v.currency;

-- case: windows after a temporal join
CREATE VIEW priced AS SELECT amount * rate AS dollars, ts FROM orders o JOIN rates FOR SYSTEM_TIME AS OF o.ts r ON o.currency = r.currency;
SELECT window_end, SUM(dollars) AS total FROM TABLE(TUMBLE(TABLE priced, DESCRIPTOR(ts), INTERVAL '5' MINUTE)) GROUP BY window_start, window_end;

-- case: a temporal join after an interval join
SELECT o.id, weight, rate FROM orders o
JOIN shipments s ON o.id = s.id AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '30' MINUTE
JOIN rates FOR SYSTEM_TIME AS OF s.ts r ON o.currency = r.currency;

-- case: a temporal join with no primary key
SELECT id FROM orders o JOIN quotes FOR SYSTEM_TIME AS OF o.ts q ON o.currency = q.currency;

-- case: a temporal join that is not by the primary key
SELECT id FROM orders o JOIN rates FOR SYSTEM_TIME AS OF o.ts r ON o.amount = r.rate;

-- case: a right temporal join
SELECT id FROM orders o RIGHT JOIN rates FOR SYSTEM_TIME AS OF o.ts r ON o.currency = r.currency;

-- case: a column that both sides have
SELECT item FROM orders o JOIN shipments s ON o.id = s.id;

-- case: UNION ALL
SELECT id, item, amount, 'order' AS what FROM orders UNION ALL SELECT id, item, weight, CAST('shipment' AS STRING) FROM shipments UNION ALL SELECT 0, driver, CAST(NULL AS INT), driver FROM deliveries;

-- case: UNION ALL of a table with itself
SELECT id FROM orders WHERE amount > 10 UNION ALL (SELECT -id FROM orders WHERE item = 'cake' UNION ALL VALUES (100));

-- case: UNION
SELECT item FROM orders UNION SELECT item FROM shipments UNION ALL SELECT driver FROM deliveries WHERE id < 5;

-- case: windows after UNION ALL
CREATE VIEW steps AS SELECT id, ts FROM orders UNION ALL SELECT id, delivered FROM deliveries;
SELECT window_start, COUNT(*) AS n, MAX(id) AS hi FROM TABLE(TUMBLE(TABLE steps, DESCRIPTOR(ts), INTERVAL '3' MINUTE)) GROUP BY window_start, window_end;

-- case: the first row of each key after UNION ALL
WITH steps AS (SELECT id, ts FROM shipments UNION ALL SELECT id, ts FROM orders)
SELECT id, ts FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY ts) AS rn FROM steps) WHERE rn = 1;

-- case: UNION ALL of first rows and last rows
SELECT item, id FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY item ORDER BY ts) AS rn FROM orders) WHERE rn = 1
UNION ALL SELECT item, id FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY item ORDER BY ts DESC) AS rn FROM orders) WHERE rn = 1;

-- case: an interval join of UNION ALL
SELECT e.id, driver FROM (SELECT id, ts FROM orders UNION ALL SELECT id, ts FROM shipments) e
JOIN deliveries d ON e.id = d.id AND delivered BETWEEN ts AND ts + INTERVAL '2' MINUTE;

-- case: UNION ALL of different widths
SELECT id, item FROM orders UNION ALL SELECT id FROM shipments;

-- case: a statement set
CREATE TABLE costly (id INT, amount DECIMAL(6, 2)) WITH ('connector' = 'filesystem', 'path' = 'costly', 'format' = 'json');
CREATE TABLE sent (id INT, weight INT) WITH ('connector' = 'filesystem', 'path' = 'sent', 'format' = 'json');
EXECUTE STATEMENT SET BEGIN
  INSERT INTO costly SELECT id, amount FROM orders WHERE amount > 10;
  INSERT INTO sent SELECT o.id, weight FROM orders o JOIN shipments s ON o.id = s.id AND s.ts BETWEEN o.ts AND o.ts + INTERVAL '2' MINUTE;
END;
SELECT * FROM costly FULL JOIN sent USING (id);

-- case: a statement set that writes twice to one table
CREATE TABLE ids (id BIGINT) WITH ('connector' = 'filesystem', 'path' = 'ids', 'format' = 'json');
EXECUTE STATEMENT SET BEGIN
  INSERT INTO ids SELECT id FROM deliveries;
  INSERT INTO ids SELECT id FROM shipments WHERE id > 5;
END;
SELECT * FROM ids;
