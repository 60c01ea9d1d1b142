-- The earliest click of each address. A table without WITH lives in memory.
CREATE TABLE clicks (ip_address VARCHAR, url VARCHAR, click_ts_raw BIGINT);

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
