-- Each case is a script, which starts with these tables. answers.json has what Flink 2.2.1 gave, by record.mjs.
-- Three are in batch mode because, when streaming, Flink's changelog of them has updates without their retractions.
CREATE TABLE readings (
  id STRING, n INT, v DOUBLE, price DECIMAL(6, 2), ts TIMESTAMP(3), pt AS PROCTIME(),
  WATERMARK FOR ts AS ts - INTERVAL '10' MINUTE
) WITH ('connector' = 'filesystem', 'path' = 'readings.csv', 'format' = 'csv', 'csv.null-literal' = '');
CREATE TABLE words (s STRING, t STRING, n INT, yes BOOLEAN) WITH ('connector' = 'filesystem', 'path' = 'words.jsonl', 'format' = 'json');
CREATE TABLE events (id STRING, ms BIGINT, `at` TIMESTAMP_LTZ(3), big BIGINT, f FLOAT) WITH ('connector' = 'filesystem', 'path' = 'events.jsonl', 'format' = 'json');

-- case: the first click of each address, from a table in memory
SET 'execution.runtime-mode' = 'batch';
CREATE TABLE clicks (ip_address VARCHAR, url VARCHAR, click_ts_raw BIGINT);
INSERT INTO clicks VALUES
  ('10.0.0.1', '/a', 1692812175), ('10.0.0.1', '/a', 1692812175), ('10.0.0.12', '/b', 1692826575),
  ('10.0.0.12', '/b', 1692819375), ('10.0.0.13', '/c', 1692826575), ('10.0.0.13', '/c', 1692826575);
SELECT ip_address, url, FROM_UNIXTIME(click_ts_raw) AS click_timestamp
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY ip_address ORDER BY TO_TIMESTAMP(FROM_UNIXTIME(click_ts_raw))) AS rownum FROM clicks)
WHERE rownum = 1;

-- case: all columns of CSV
SELECT id, n, v, price, ts FROM readings;

-- case: all columns of JSON
SELECT * FROM events;

-- case: CSV with quotes, a delimiter and a null literal
CREATE TABLE q (n INT, a STRING, b STRING) WITH ('connector' = 'filesystem', 'path' = 'quoted.csv', 'format' = 'csv', 'csv.field-delimiter' = ';', 'csv.null-literal' = 'NA');
SELECT * FROM q;

-- case: CSV with empty text
CREATE TABLE q (n INT, a STRING, b STRING) WITH ('connector' = 'filesystem', 'path' = 'quoted.csv', 'format' = 'csv', 'csv.field-delimiter' = ';');
SELECT * FROM q;

-- case: CSV has no header, and its text keeps its spaces
CREATE TABLE p (name STRING, kind STRING) WITH ('connector' = 'filesystem', 'path' = 'padded.csv', 'format' = 'csv', 'csv.allow-comments' = 'false', 'csv.disable-quote-character' = 'false');
SELECT DISTINCT * FROM p;

-- case: CSV with spaces around numbers
CREATE TABLE p (n INT, s STRING, d DOUBLE) WITH ('connector' = 'filesystem', 'path' = 'padded-numbers.csv', 'format' = 'csv');
SELECT * FROM p;

-- case: a window over a subquery
SELECT window_end, COUNT(*) AS n FROM TABLE(TUMBLE(TABLE (SELECT id, ts FROM readings WHERE n > 1), DESCRIPTOR(ts), INTERVAL '1' MINUTE)) GROUP BY window_start, window_end;

-- case: WHERE drops what is unknown
SELECT r.id, r.n + 1 FROM readings AS r WHERE NOT (v > 20) OR n = 4;

-- case: three-valued logic
SELECT yes AND n > 0 AS a, yes OR n > 0 AS o, NOT yes AS x, yes IS TRUE AS t, yes IS NOT FALSE AS f, yes IS NULL AS u, s IS DISTINCT FROM t AS d, n IS NOT DISTINCT FROM n AS e FROM words;

-- case: IN and BETWEEN
SELECT n IN (1, 3) AS a, n NOT IN (1, 3) AS b, n IN (0, CHAR_LENGTH(t)) AS c, n BETWEEN 0 AND 3 AS d, n NOT BETWEEN 2 AND CHAR_LENGTH(t) AS e, t IN ('o', 'x') AS f FROM words;

-- case: CASE, COALESCE and their kin
SELECT CASE WHEN n > 2 THEN s WHEN n > 0 THEN t END AS a, CASE n WHEN 0 THEN 1.5 WHEN 1 THEN n ELSE -1 END AS b, COALESCE(s, t, 'none') AS c, NULLIF(n, 0) AS d, IF(yes, 1, 2) AS e, IFNULL(n, 7) AS f, GREATEST(n, 1, 2) AS g, LEAST(s, t) AS h FROM words;

-- case: LIKE
SELECT s LIKE 'H%d' AS a, s LIKE '%a_v%' AS b, s NOT LIKE '%o%' AS c, s LIKE '%!%!_%' ESCAPE '!' AS d, s LIKE '%' AS e, s LIKE 'a.b%' AS f, s LIKE '%_本' AS g FROM words;

-- case: arithmetic of whole numbers
SELECT n / 2 AS a, -n % 3 AS b, MOD(n, 4) AS c, n * 1000000000 AS d, n * 10000000000 AS e, 7 - n - 1 AS f, ABS(n) AS g, SIGN(n) AS h FROM words;

-- case: arithmetic of decimals
SELECT price + 1 AS a, price * 1.1 AS b, price / 3 AS c, price - 0.005 AS d, price * n AS e, n / 2.0 AS f, -price AS g, price * v AS h, price > 2.25 AS i FROM readings;

-- case: rounding
SELECT ROUND(v) AS a, ROUND(v, 1) AS b, ROUND(price, 1) AS c, ROUND(n * 25, -1) AS d, FLOOR(v) AS e, CEIL(v) AS f, FLOOR(price) AS g, CEILING(price) AS h, ABS(price) AS i FROM readings;

-- case: functions of doubles
SELECT POWER(n, 2) AS a, SQRT(n) AS b, ROUND(LN(n), 6) AS c, ROUND(EXP(n), 6) AS d, LOG10(n * 0 + 100) AS e, v / 8 AS f, v * 1e7 AS g, v / 1e6 AS h FROM readings;

-- case: long numbers and floats
SELECT big + 1 AS a, big = 9007199254740993 AS b, f * 2 AS c, f + f AS d, CAST(f AS DOUBLE) AS e, CAST(big AS INT) AS g, CAST(f AS INT) AS h, CAST(big AS DOUBLE) AS i FROM events;

-- case: casts of numbers
SELECT CAST(v AS INT) AS a, CAST(price AS BIGINT) AS b, CAST(v AS DECIMAL(5, 1)) AS c, CAST(price AS DECIMAL(3, 1)) AS d, CAST(n AS DOUBLE) AS e, CAST(n * 50 AS TINYINT) AS f, CAST(n > 3 AS INT) AS g FROM readings;

-- case: casts of text
SELECT TRY_CAST(x AS INT) AS a, TRY_CAST(x AS DOUBLE) AS b, TRY_CAST(x AS BOOLEAN) AS c, TRY_CAST(x AS DECIMAL(6, 2)) AS d
FROM (VALUES (CAST('12' AS STRING)), (' 7 '), ('-1.555'), ('1e3'), ('true'), ('1'), ('x'), (''), ('99999999999')) AS t (x);

-- case: casts of times
SELECT CAST(ts AS DATE) AS a, CAST(ts AS TIMESTAMP(0)) AS b, CAST(ts AS TIMESTAMP(6)) AS c, CAST('2024-02-29 01:02:03.456' AS TIMESTAMP(3)) AS d, ts > TIMESTAMP '2024-03-01 10:01:00' AS e, ts >= '2024-03-01 10:01:00' AS f, CAST(ts AS DATE) = DATE '2024-03-01' AS g FROM readings;

-- case: joining and changing text
SELECT s || '-' || t AS a, CONCAT(s, t) AS b, CONCAT_WS('/', s, t, 'z') AS c, UPPER(s) AS d, LOWER(s) AS e, CHAR_LENGTH(s) AS f, REVERSE(s) AS g, REPLACE(s, t, '$&') AS h FROM words;

-- case: cutting text
SELECT SUBSTRING(s FROM 2 FOR 3) AS a, SUBSTRING(s, n) AS b, SUBSTR(s, 1, 4) AS c, LEFT(s, n) AS d, RIGHT(s, n) AS e, POSITION(t IN s) AS f, SPLIT_INDEX(s, ',', n) AS g FROM words;

-- case: trimming and padding
SELECT TRIM(s) AS a, TRIM(LEADING 'H' FROM s) AS b, TRIM(TRAILING ' ' FROM s) AS c, LTRIM(s) AS d, RTRIM(s) AS e, LPAD(s, 9, 'xy') AS f, RPAD(s, n, '.') AS g FROM words;

-- case: patterns and hashes
SELECT REGEXP(s, '^[A-Z]') AS a, REGEXP_EXTRACT(s, '([a-z]+) ', 1) AS b, REGEXP_REPLACE(s, '[aeiou]', '_') AS c, MD5(s) AS d, SHA1(t) AS e, SHA256(t) AS f FROM words;

-- case: epoch times
SELECT FROM_UNIXTIME(ms / 1000) AS a, FROM_UNIXTIME(ms / 1000, 'dd/MM/yy HH:mm') AS b, TO_TIMESTAMP_LTZ(ms, 3) AS c, TO_TIMESTAMP_LTZ(ms / 1000, 0) AS d, UNIX_TIMESTAMP(FROM_UNIXTIME(ms / 1000)) AS e FROM events;

-- case: times in a zone
SET 'table.local-time-zone' = 'Europe/Paris';
SELECT FROM_UNIXTIME(ms / 1000) AS a, TO_TIMESTAMP_LTZ(ms, 3) AS b, `at`, CAST(`at` AS TIMESTAMP(3)) AS c, DATE_FORMAT(`at`, 'yyyy-MM-dd HH') AS d, UNIX_TIMESTAMP('2024-07-01 12:00:00') AS e, HOUR(`at`) AS f, CAST(`at` AS DATE) AS g FROM events;

-- case: reading times
SELECT TO_TIMESTAMP(x) AS a, TO_TIMESTAMP(x, 'dd/MM/yyyy HH:mm') AS b
FROM (VALUES (CAST('2024-03-01 10:00:05' AS STRING)), ('2024-03-01 10:00:05.25'), ('31/12/2023 23:59'), ('soon')) AS t (x);

-- case: formatting times
SELECT DATE_FORMAT(ts, 'yyyy-MM-dd''T''HH:mm:ss.SSS') AS a, DATE_FORMAT(ts, 'h:mm a, EEE d MMM') AS b, DATE_FORMAT('2024-12-31 23:59:58', 'yyyyMMdd') AS c, TO_DATE('2024-02-29') AS d FROM readings;

-- case: intervals
SELECT t + INTERVAL '90' MINUTE AS a, t - INTERVAL '1' DAY AS b, t + INTERVAL '1' MONTH AS c, t - INTERVAL '1' YEAR AS d, t + INTERVAL '0.5' SECOND AS e, TIMESTAMPADD(HOUR, -25, t) AS f, TIMESTAMPDIFF(DAY, TIMESTAMP '2024-02-10 12:00:00', t) AS g, TIMESTAMPDIFF(MONTH, TIMESTAMP '2023-12-31 00:00:00', t) AS h
FROM (SELECT CAST(`at` AS TIMESTAMP(3)) AS t FROM events);

-- case: parts of times
SELECT EXTRACT(YEAR FROM t) AS a, QUARTER(t) AS b, MONTH(t) AS c, DAYOFMONTH(t) AS d, DAYOFWEEK(t) AS e, DAYOFYEAR(t) AS f, MINUTE(t) AS g, SECOND(t) AS h, FLOOR(t TO HOUR) AS i, FLOOR(t TO DAY) AS j, EXTRACT(EPOCH FROM t) AS k
FROM (SELECT CAST(`at` AS TIMESTAMP(3)) AS t FROM events);

-- case: views, WITH and subqueries
CREATE VIEW warm (sensor, degrees) AS SELECT id, v FROM readings WHERE v > 0;
WITH doubled AS (SELECT sensor, degrees * 2 AS twice FROM warm), few AS (SELECT * FROM doubled WHERE twice < 42)
SELECT f.*
FROM (SELECT sensor, twice, twice + 1 FROM few) f;

-- case: SELECT with no table
SELECT 1 + 1, 'it''s' AS `a b`, CAST(NULL AS INT) AS n, TRUE AS t, -2147483648 AS m, 1.50 AS d;

-- case: DISTINCT
SELECT DISTINCT id, v FROM readings;

-- case: DISTINCT of an expression
SELECT DISTINCT n > 3 AS is_high, FLOOR(ts TO MINUTE) AS m FROM readings;

-- case: the first row to arrive
SELECT id, n, ts
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY pt) AS rn FROM readings) WHERE rn = 1;

-- case: the first row to arrive, with a TTL
SET 'table.exec.state.ttl' = '1 h';
SELECT id, n, ts
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id, v ORDER BY PROCTIME() ASC) AS rn FROM readings) WHERE rn <= 1;

-- case: the last row to arrive
SELECT id, n, ts
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY pt DESC) AS rn FROM readings) WHERE rn = 1;

-- case: the first row by event time
SELECT id, n, ts
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY ts) AS rn FROM readings) WHERE rn < 2;

-- case: the last row by event time
SELECT id, n, ts
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY ts DESC) AS rn FROM readings) WHERE 1 = rn AND id <> 'c';

-- case: the first row by a number with nulls and ties
SET 'execution.runtime-mode' = 'batch';
SELECT id, n, ts
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY v) AS rn FROM readings) WHERE rn = 1;

-- case: the last row by a number with nulls and ties
SELECT id, n, ts, rn
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY v DESC) AS rn FROM readings) WHERE rn = 1;

-- case: the first row by several expressions
SET 'execution.runtime-mode' = 'batch';
SELECT id, n, ts
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY n > 3 ORDER BY v DESC NULLS FIRST, price * -1) AS rn FROM readings) WHERE rn = 1;

-- case: one row of all
SELECT id, n, ts
FROM (SELECT *, ROW_NUMBER() OVER (ORDER BY price DESC) AS rn FROM readings) WHERE rn = 1;

-- case: QUALIFY
SELECT id, n FROM readings QUALIFY ROW_NUMBER() OVER (PARTITION BY id ORDER BY ts DESC) = 1;

-- case: the first row in batch mode
SET 'execution.runtime-mode' = 'batch';
SELECT id, n, ts
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id, v ORDER BY ts) AS rn FROM readings) WHERE rn = 1;

-- case: the last row, written to CSV and read back
SET 'execution.runtime-mode' = 'batch';
CREATE TABLE latest (id STRING, v DOUBLE, price DECIMAL(6, 2), ts TIMESTAMP(3), note STRING) WITH ('connector' = 'filesystem', 'path' = 'latest', 'format' = 'csv', 'csv.null-literal' = '');
INSERT INTO latest SELECT id, v, price, ts, '=a,b'
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id, v ORDER BY ts DESC) AS rn FROM readings) WHERE rn = 1;
SELECT * FROM latest;

-- case: some columns, written to JSON and read back
CREATE TABLE copied (id STRING, `at` TIMESTAMP_LTZ(3), d DATE, big BIGINT, price DECIMAL(5, 2), other INT) WITH ('connector' = 'filesystem', 'path' = 'copied', 'format' = 'json');
INSERT INTO copied (big, id, `at`, d, price) SELECT big, id, `at`, CAST(`at` AS DATE), 1.5 FROM events;
SELECT * FROM copied;

-- case: a primary key and computed columns
CREATE TABLE IF NOT EXISTS keyed (id STRING NOT NULL COMMENT 'any', ms BIGINT, t AS TO_TIMESTAMP_LTZ(ms, 3), label AS UPPER(id), WATERMARK FOR t AS t - INTERVAL '100' DAY(3), PRIMARY KEY (id) NOT ENFORCED) WITH ('connector' = 'filesystem', 'path' = 'events.jsonl', 'format' = 'json');
SELECT label, t
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY label ORDER BY t) AS rn FROM keyed) WHERE rn = 1;

-- case: DISTINCT after the last rows
SELECT DISTINCT n > 4 AS is_high
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY ts DESC) AS rn FROM readings) WHERE rn = 1;

-- case: changes, by LAG
SELECT id, v, ts
FROM (SELECT *, LAG(v) OVER (PARTITION BY id ORDER BY ts) AS earlier FROM readings) WHERE earlier IS DISTINCT FROM v;

-- case: LAG with an offset, a default and a named window
SELECT id, ts, LAG(n, 2) OVER w AS a, LAG(n, 1, n * 10) OVER w AS b, price - LAG(price) OVER w AS c, LAG(ts) OVER w AS d FROM readings WINDOW w AS (PARTITION BY id ORDER BY ts);

-- case: LAG in batch mode, with no key
SET 'execution.runtime-mode' = 'batch';
SELECT n, LAG(id) OVER (ORDER BY ts) AS earlier FROM readings;

-- case: TUMBLE
SELECT id, window_start, window_end, COUNT(*) AS c, COUNT(v) AS cv, SUM(n) AS s, AVG(n) AS a, AVG(v) AS av, MIN(v) AS lo, MAX(ts) AS hi FROM TABLE(TUMBLE(TABLE readings, DESCRIPTOR(ts), INTERVAL '1' MINUTE)) GROUP BY id, window_start, window_end;

-- case: TUMBLE of decimals, with WHERE and HAVING
SELECT window_time, SUM(price) AS s, AVG(price) AS a, MAX(price) AS hi, MIN(id) AS lo, SUM(n * 2) / COUNT(*) AS e FROM TABLE(TUMBLE(TABLE readings, DESCRIPTOR(ts), INTERVAL '1' MINUTE)) WHERE id <> 'c' GROUP BY window_start, window_end, window_time HAVING COUNT(*) > 1 OR MAX(n) = 4;

-- case: TUMBLE in batch mode, with named arguments
SET 'execution.runtime-mode' = 'batch';
SELECT window_start, COUNT(*) AS c FROM TUMBLE(DATA => TABLE readings, TIMECOL => DESCRIPTOR(ts), SIZE => INTERVAL '2' MINUTES) GROUP BY window_start, window_end;

-- case: the rows of HOP
SELECT id, ts, window_start, window_end, window_time FROM TABLE(HOP(TABLE readings, DESCRIPTOR(ts), INTERVAL '1' MINUTE, INTERVAL '2' MINUTES));

-- case: HOP
SELECT id, window_start, window_end, COUNT(*) AS c, MAX(n) AS hi FROM TABLE(HOP(TABLE readings, DESCRIPTOR(ts), INTERVAL '1' MINUTE, INTERVAL '2' MINUTES)) GROUP BY window_start, window_end, id;

-- case: SESSION
SELECT id, window_start, window_end, COUNT(*) AS c, SUM(v) AS s FROM TABLE(SESSION(TABLE readings PARTITION BY id, DESCRIPTOR(ts), INTERVAL '30' SECONDS)) GROUP BY id, window_start, window_end;

-- case: TUMBLE in GROUP BY
SELECT id, TUMBLE_START(ts, INTERVAL '1' MINUTE) AS s, TUMBLE_END(ts, INTERVAL '1' MINUTE) AS e, COUNT(*) AS c FROM readings GROUP BY id, TUMBLE(ts, INTERVAL '1' MINUTE);

-- case: HOP in GROUP BY
SELECT HOP_START(ts, INTERVAL '1' MINUTE, INTERVAL '3' MINUTE) AS s, SUM(n) AS c FROM readings GROUP BY HOP(ts, INTERVAL '1' MINUTE, INTERVAL '3' MINUTE);

-- case: SESSION in GROUP BY
SELECT SESSION_START(ts, INTERVAL '1' MINUTE) AS s, SESSION_END(ts, INTERVAL '1' MINUTE) AS e, COUNT(*) AS c FROM readings GROUP BY SESSION(ts, INTERVAL '1' MINUTE);

-- case: the first row in each window
SELECT id, n, window_start
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY window_start, window_end, id ORDER BY ts) AS rn FROM TABLE(TUMBLE(TABLE readings, DESCRIPTOR(ts), INTERVAL '1' MINUTE))) WHERE rn = 1;

-- case: the last row in each window of HOP
SELECT id, n, window_end
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY window_start, window_end ORDER BY ts DESC) AS rn FROM TABLE(HOP(TABLE readings, DESCRIPTOR(ts), INTERVAL '1' MINUTE, INTERVAL '2' MINUTES))) WHERE rn <= 1;

-- case: the busiest key of each window
SELECT id, c, window_start
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY window_start, window_end ORDER BY c DESC, id) AS rn
FROM (SELECT id, window_start, window_end, COUNT(*) AS c FROM TABLE(TUMBLE(TABLE readings, DESCRIPTOR(ts), INTERVAL '1' MINUTE)) GROUP BY id, window_start, window_end)) WHERE rn = 1;

-- case: windows of deduplicated rows
CREATE VIEW firsts AS SELECT id, ts
FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id, v ORDER BY ts) AS rn FROM readings) WHERE rn = 1;
SELECT window_start, COUNT(*) AS c FROM TABLE(TUMBLE(TABLE firsts, DESCRIPTOR(ts), INTERVAL '1' MINUTE)) GROUP BY window_start, window_end;

-- case: a cast that fails
SELECT CAST(s AS INT) FROM words;

-- case: a division by zero
SELECT 6 / n FROM words;

-- case: a column that is not there
SELECT ID FROM readings;

-- case: a column that is not grouped
SELECT id, COUNT(*) FROM TABLE(TUMBLE(TABLE readings, DESCRIPTOR(ts), INTERVAL '1' MINUTE)) GROUP BY window_start, window_end;
