-- The paths are in the folder that it runs in.
SET 'table.exec.state.ttl' = '10 min';

CREATE TABLE events (id STRING, ts TIMESTAMP(3), amount DOUBLE, arrived AS PROCTIME())
WITH ('connector' = 'filesystem', 'path' = 'in', 'format' = 'json');

CREATE TABLE firsts (id STRING, ts TIMESTAMP(3), amount DOUBLE)
WITH ('connector' = 'filesystem', 'path' = 'out', 'format' = 'parquet');

INSERT INTO firsts
SELECT id, ts, amount
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY arrived) AS row_num FROM events)
WHERE row_num = 1;
