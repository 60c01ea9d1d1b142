import type { ClickHouseServer, Settings } from './server.js';

/** The settings that an insert depends on, and so cannot leave to the server's version or the user's profile. */
const REQUIRED: Settings = {
  // The answer must mean that the rows are in the table, even if the table asks for asynchronous inserts itself.
  async_insert: '0',
  wait_for_async_insert: '1',
  distributed_foreground_insert: '1',
  insert_distributed_sync: '1',

  insert_deduplicate: '1',
  deduplicate_insert: 'enable',
  // With this setting, a retry reaches a view that the first attempt missed.
  deduplicate_blocks_in_dependent_materialized_views: '1',

  // The server numbers the blocks that it cuts an insert into, and remembers the token with each number.
  // A retry that was cut elsewhere would lose or double rows, so an insert is never cut.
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

  // Only this parser takes the Z of an ISO time, with which the column's zone does not matter.
  date_time_input_format: 'best_effort',
  input_format_json_named_tuples_as_objects: '1',
  input_format_null_as_default: '1',
  input_format_defaults_for_omitted_fields: '1',
};

/** Keeps the server from converting members of a JSON or Dynamic column: text to a time, or [true, 1] to [1, 1]. */
const NO_CONVERSION: Settings = {
  input_format_try_infer_dates: '0',
  input_format_try_infer_datetimes: '0',
  input_format_json_read_bools_as_numbers: '0',
  input_format_json_read_bools_as_strings: '0',
};

export const TOKEN = 'insert_deduplication_token';

/** Returns only the settings that this server knows, since it refuses an insert with any other. */
export async function insertSettings(server: ClickHouseServer): Promise<Settings> {
  const wanted: Settings = { ...REQUIRED, ...NO_CONVERSION, [TOKEN]: '' };
  const names = Object.keys(wanted).map((name) => `'${name}'`);
  const known = await server.select<{ name: string }>(`SELECT name FROM system.settings WHERE name IN (${names})`);
  return Object.fromEntries(known.map(({ name }) => [name, wanted[name]]));
}

/** For blocks of an earlier release, which left it to the server to convert the members of JSON values. */
export function withServerConversion(settings: Settings): Settings {
  return Object.fromEntries(Object.entries(settings).filter(([name]) => !(name in NO_CONVERSION)));
}
