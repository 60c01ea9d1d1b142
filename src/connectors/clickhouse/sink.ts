import { checkBoolean } from '../../base/options.js';
import type { Sink, SinkProvider } from '../../contracts/sink.js';
import { type ClickHouseOptions, loginOf, tableNameOf } from './options.js';
import { sqlName } from './sql.js';
import { type ClickHouseReceipt, ClickHouseWriter } from './writer.js';

export { type ClickHouseOptions, clickHouseOptionsOf } from './options.js';

/** Inserts into a ClickHouse table, exactly once. A table without a deduplication window is refused. */
export function toClickHouse(options: ClickHouseOptions): Sink {
  const login = loginOf(options);
  const table = tableNameOf(options.table);
  const { atLeastOnce = false } = options;
  checkBoolean('atLeastOnce', atLeastOnce);
  const target: SinkProvider<ClickHouseReceipt> = {
    type: 'clickhouse',
    usesSpool: true,
    // A receipt's table always has its database, and the option may have none.
    ownsReceipt: (receipt) => receipt.origin === login.origin && `.${receipt.table}`.endsWith(`.${sqlName(table)}`),
    open: (context) => ClickHouseWriter.open({ login, table, atLeastOnce }, context),
  };
  return { kind: 'sink', target };
}
