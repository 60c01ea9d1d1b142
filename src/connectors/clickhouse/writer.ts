import { MillraceError } from '../../base/errors.js';
import type { Json } from '../../base/json.js';
import { plural } from '../../base/text.js';
import { type ColumnBatch, namesOf } from '../../columns/batch.js';
import type { Epoch, Reject } from '../../contracts/context.js';
import type { SinkContext, SinkWriter } from '../../contracts/sink.js';
import { readWhole } from '../../storage/storage.js';
import { encodeBlocks } from './blocks.js';
import type { Login, TableName } from './options.js';
import { Refusal, Server, type Settings } from './server.js';
import { insertSettings, TOKEN } from './settings.js';
import { columnsOf, findDoubling, findTable, identifier, missingTable, sqlName, type Table } from './table.js';

type Receipt = {
  readonly origin: string;
  /** As SQL. */
  readonly table: string;
  readonly columns: readonly string[];
  /** Staged files, in the order of their rows. Each name holds the batch, the attempt and the block's number. */
  readonly blocks: readonly string[];
};

/** A table that names no database has that of the user in its receipt. */
export function isReceiptOf(receipt: Json, login: Login, table: TableName): boolean {
  const { origin, table: written } = receipt as Receipt;
  return origin === login.origin && `.${written}`.endsWith(`.${sqlName(table)}`);
}

/** For a look-up, which no change to the rows would help. */
function explainRefusal(error: unknown, server: Server): unknown {
  if (!(error instanceof Refusal)) return error;
  return new MillraceError(
    'SINK_FAILED',
    `${server.name} would not describe the table: ${error.message}.\nMend the cause and run again: nothing committed is lost.`,
  );
}

/**
 * A block is one staged file, one insert and one token. Its file is removed, durably, before the next block is sent,
 * so absent means inserted. The server remembers tokens only for a while, but has to remember just one: that of the
 * block whose answer was lost, or whose file a crash left behind.
 */
export class ClickHouseWriter implements SinkWriter {
  private readonly server: Server;
  private readonly origin: string;
  private readonly table: Table;
  private readonly settings: Settings;
  private readonly context: SinkContext;

  static async open(login: Login, name: TableName, context: SinkContext): Promise<ClickHouseWriter> {
    const receipt = context.receipt as Receipt | undefined;
    const server = await Server.connect(login, context, receipt?.origin === login.origin);
    try {
      const settings = await insertSettings(server);
      const table = await findTable(server, name);
      if (!table) throw missingTable(server, sqlName(name));
      const writer = new ClickHouseWriter(server, login.origin, table, settings, context);
      await writer.warnOfDoubling();
      await writer.recover(receipt);
      return writer;
    } catch (error) {
      await server.close();
      throw explainRefusal(error, server);
    }
  }

  private constructor(server: Server, origin: string, table: Table, settings: Settings, context: SinkContext) {
    this.server = server;
    this.origin = origin;
    this.table = table;
    this.settings = settings;
    this.context = context;
  }

  async stage(epoch: Epoch, rows: ColumnBatch, reject: (row: Reject) => void): Promise<Receipt> {
    const { server, origin, context } = this;
    const table = sqlName(this.table);
    const blocks: string[] = [];
    if (rows.length === 0) return { origin, table, columns: [], blocks };
    // Asked anew each time, since the table can be altered while the query runs.
    const columns = await columnsOf(server, this.table).catch((error) => Promise.reject(explainRefusal(error, server)));
    for (const block of encodeBlocks(rows, { table, columns, warn: context.warn, reject }))
      blocks.push(await context.staging.write(epoch, [block], blocks.length));
    return { origin, table, columns: namesOf(rows.fields), blocks };
  }

  async publish(receipt: Json): Promise<void> {
    const { blocks, columns } = receipt as Receipt;
    if (blocks.length === 0) return;
    const { staging } = this.context;
    const staged = new Set(await staging.list());
    for (const block of blocks.filter((name) => staged.has(name))) {
      await this.insert(block, columns);
      await staging.removeDurably(block);
    }
  }

  close(): Promise<void> {
    return this.server.close();
  }

  private async insert(block: string, columns: readonly string[]): Promise<void> {
    const { queryId, task, name, staging, confirm } = this.context;
    const table = sqlName(this.table);
    const query = `INSERT INTO ${table} (${columns.map(identifier).join(', ')}) FORMAT JSONEachRow`;
    const token = TOKEN in this.settings && { [TOKEN]: [queryId, task ?? [], name, block].flat().join('/') };
    const rows = await readWhole(staging.read(block));
    try {
      await this.server.insert(query, rows, { ...this.settings, ...token }, confirm);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      throw new MillraceError(
        'SINK_FAILED',
        `${this.server.name} refused an insert into ${table}: ${error.message}.\n` +
          "The rows are safe in the checkpoint. Change the table, or the user's settings, so that it takes them, and run again.\n" +
          `To go on without this insert's rows instead, move away the file that holds them: ${staging.locate(block)}`,
      );
    }
  }

  private async warnOfDoubling(): Promise<void> {
    const { server, context } = this;
    if (!(TOKEN in this.settings)) {
      context.warn(
        `clickhouse version ${this.origin}`,
        `${server.name} is older than 22.2 and takes no deduplication token, so a crash or a retry can double rows. Upgrade it.`,
      );
      return;
    }
    for await (const warning of findDoubling(server, this.table, context.task !== undefined))
      context.warn(warning, warning);
  }

  private async recover(receipt: Receipt | undefined): Promise<void> {
    const { staging } = this.context;
    const staged = await staging.list();
    const waiting = staged.filter((name) => receipt?.blocks.includes(name));
    if (receipt && waiting.length > 0) {
      this.checkDestination(receipt, waiting);
      await this.publish(receipt);
    }
    for (const name of staged) if (!waiting.includes(name)) await staging.remove(name);
  }

  private checkDestination({ origin, table }: Receipt, waiting: readonly string[]): void {
    const { staging, checkpoint, warn } = this.context;
    const rows = `${plural(waiting.length, 'block')} of committed rows`;
    if (table !== sqlName(this.table)) {
      throw new MillraceError(
        'CHECKPOINT_MISMATCH',
        `The checkpoint ${checkpoint} holds ${rows} for ${table}, and this job writes to ${sqlName(this.table)}.\n` +
          `Run it once more with ${table}, which inserts them. To go on without them instead, move away ${waiting.map(staging.locate).join(', ')}`,
      );
    }
    // A server moves, or another replica takes over: to refuse would leave no way to the rows.
    if (origin !== this.origin)
      warn(
        'clickhouse moved',
        `The checkpoint holds ${rows} for ${table} at ${origin}. They now go to ${this.origin}.`,
      );
  }
}
