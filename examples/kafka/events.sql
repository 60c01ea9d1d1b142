CREATE TABLE events (event_id String, ts DateTime64(3, 'UTC'), name String, amount Nullable(Float64))
ENGINE = MergeTree ORDER BY ts
-- Without this, the table would take a block again that is sent again after a crash.
SETTINGS non_replicated_deduplication_window = 1000
