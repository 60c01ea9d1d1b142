-- The earliest click of each address, from a topic with a raw key and Avro values.
CREATE TABLE clicks (ip_address VARCHAR, url VARCHAR, click_ts_raw BIGINT) WITH (
  'connector' = 'kafka',
  'topic' = 'clicks',
  'properties.bootstrap.servers' = 'localhost:9092',
  'scan.startup.mode' = 'earliest-offset',
  -- Without this, the query goes on, and prints a changelog.
  'scan.bounded.mode' = 'latest-offset',
  'key.format' = 'raw',
  'key.fields' = 'ip_address',
  'value.format' = 'avro-confluent',
  'value.avro-confluent.url' = 'http://localhost:8081',
  'value.fields-include' = 'EXCEPT_KEY'
);

INSERT INTO clicks VALUES
  ('10.0.0.1', 'https://example.com/', 1692812175),
  ('10.0.0.1', 'https://example.com/', 1692812175),
  ('10.0.0.12', 'https://example.com/about', 1692826575),
  ('10.0.0.12', 'https://example.com/about', 1692819375),
  ('10.0.0.13', 'https://example.com/shop', 1692826575),
  ('10.0.0.13', 'https://example.com/shop', 1692826575);

SELECT ip_address, url, FROM_UNIXTIME(click_ts_raw) AS clicked_at
FROM (
  SELECT *, ROW_NUMBER() OVER (PARTITION BY ip_address ORDER BY TO_TIMESTAMP(FROM_UNIXTIME(click_ts_raw))) AS row_num
  FROM clicks
)
WHERE row_num = 1;
