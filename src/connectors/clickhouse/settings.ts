import type { ClickHouseServer, Settings } from './server.js';

/** What an insert depends on, and so does not leave to the server's version or the user's profile. */
const WANTED: Settings = {
  // The answer must mean that the rows are in the table, even if the table asks for asynchronous inserts itself.
  async_insert: '0',
  wait_for_async_insert: '1',
  distributed_foreground_insert: '1',
  insert_distributed_sync: '1',

  insert_deduplicate: '1',
  deduplicate_insert: 'enable',
  // A repeat then reaches a view that the first insert missed.
  deduplicate_blocks_in_dependent_materialized_views: '1',

  // The server numbers the blocks that it cuts an insert into, and remembers the token with each number.
  // A repeat that was cut elsewhere would lose or double rows, so an insert is never cut.
  input_format_parallel_parsing: '0',
  input_format_max_block_size_bytes: '0',
  input_format_max_block_wait_ms: '0',
  input_format_connection_handling: '0',
  max_insert_threads: '1',
  max_insert_block_size: '1048449',
  max_insert_block_size_bytes: '0',
  min_insert_block_size_rows: '1048449',
  min_insert_block_size_bytes: '268402944',

  // Nothing is skipped or rounded in silence.
  input_format_allow_errors_num: '0',
  input_format_allow_errors_ratio: '0',
  input_format_skip_unknown_fields: '0',
  input_format_json_ignore_unknown_keys_in_named_tuple: '0',
  precise_float_parsing: '1',

  // The reader that takes the Z of an ISO time, and so needs no zone.
  date_time_input_format: 'best_effort',
  input_format_json_named_tuples_as_objects: '1',
  input_format_null_as_default: '1',
  input_format_defaults_for_omitted_fields: '1',
};

/** Each member of a JSON or Dynamic column keeps its kind: text is no time, and an array of true and 1 is not 1 and 1. */
const KINDS_KEPT: Settings = {
  input_format_try_infer_dates: '0',
  input_format_try_infer_datetimes: '0',
  input_format_json_read_bools_as_numbers: '0',
  input_format_json_read_bools_as_strings: '0',
};

export const TOKEN = 'insert_deduplication_token';

/** Those that this server knows, since it refuses an insert with any other. The token is among them from 22.2 on. */
export async function insertSettings(server: ClickHouseServer): Promise<Settings> {
  const wanted: Settings = { ...WANTED, ...KINDS_KEPT, [TOKEN]: '' };
  const names = Object.keys(wanted).map((name) => `'${name}'`);
  const known = await server.select<{ name: string }>(`SELECT name FROM system.settings WHERE name IN (${names})`);
  return Object.fromEntries(known.map(({ name }) => [name, wanted[name]]));
}

/** For blocks that a release staged without converting the members of JSON, and that count on the server for it. */
export function withServerConversion(settings: Settings): Settings {
  return Object.fromEntries(Object.entries(settings).filter(([name]) => !(name in KINDS_KEPT)));
}
