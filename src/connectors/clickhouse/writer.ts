import { MillraceError } from '../../base/errors.js';
import { plural } from '../../base/text.js';
import type { ColumnBatch } from '../../columns/batch.js';
import type { Epoch, Reject } from '../../contracts/context.js';
import type { SinkContext, SinkWriter } from '../../contracts/sink.js';
import { encodeBlocks } from './blocks.js';
import { bindColumns } from './column-bindings.js';
import {
  findAtLeastOnceProblems,
  findExactlyOnceProblems,
  findPartitionProblems,
  findVolatileColumns,
  type TableProblem,
} from './deduplication.js';
import { RefusedQueryError } from './errors.js';
import { detectFeatures } from './features.js';
import type { Login, TableName } from './options.js';
import { BlockPublisher, type Connection } from './publisher.js';
import { ClickHouseServer } from './server.js';
import { withServerConversion } from './settings.js';
import { sqlName } from './sql.js';
import { describeTable, type TableDescription } from './table.js';
import { WindowWatcher } from './window.js';

interface Target {
  readonly login: Login;
  readonly table: TableName;
  readonly atLeastOnce: boolean;
}

export type ClickHouseReceipt = {
  readonly origin: string;
  /** As SQL. */
  readonly table: string;
  readonly columns: readonly string[];
  /** Staged files, in the order of their rows. Each name holds the batch, the attempt and the block's number. */
  readonly blocks: readonly string[];
  /** Whether the members of JSON values are converted for their columns. Absent in format 1. */
  readonly isConverted?: true;
};

/** A table that names no database has that of the user in its receipt. */
export function isReceiptOf(receipt: ClickHouseReceipt, login: Login, table: TableName): boolean {
  const { origin, table: written } = receipt;
  return origin === login.origin && `.${written}`.endsWith(`.${sqlName(table)}`);
}

/** For a look-up, which no change to the rows would help. */
function explainRefusal(error: unknown, server: ClickHouseServer): unknown {
  if (!(error instanceof RefusedQueryError)) return error;
  return new MillraceError(
    'SINK_FAILED',
    `${server.name} would not describe the table: ${error.message}.\nMend the cause and run again: nothing committed is lost.`,
  );
}

/**
 * A block is one staged file, and as a rule one insert with one token. Its file is removed, durably, before the next
 * block is sent, so absent means inserted. The server remembers tokens only for a while, but has to remember just one:
 * that of the insert whose answer was lost, or was not noted before a crash.
 */
export class ClickHouseWriter implements SinkWriter<ClickHouseReceipt> {
  static async open(target: Target, context: SinkContext<ClickHouseReceipt>): Promise<ClickHouseWriter> {
    const { login, table, atLeastOnce } = target;
    const { receipt } = context;
    const server = await ClickHouseServer.connect(login, context, receipt?.origin === login.origin);
    try {
      const features = await detectFeatures(server);
      const watcher = atLeastOnce ? undefined : new WindowWatcher(server, features, () => context.scheduler.now());
      const description = await describeTable(server, table);
      const writer = new ClickHouseWriter(target, { server, features, watcher }, context, description);
      await writer.checkOutput(receipt);
      return writer;
    } catch (error) {
      await server.close();
      throw explainRefusal(error, server);
    }
  }

  private constructor(
    private readonly target: Target,
    private readonly connection: Connection,
    private readonly context: SinkContext,
    private description: TableDescription,
  ) {}

  async stage(epoch: Epoch, rows: ColumnBatch, reject: (row: Reject) => void): Promise<ClickHouseReceipt> {
    const { server, features } = this.connection;
    const { spool } = this.context;
    const { origin } = this.target.login;
    const table = sqlName(this.description.table);
    const blocks: string[] = [];
    if (rows.length === 0) return { origin, table, columns: [], blocks };
    // Asked anew each time, since tables can be altered and views added while the query runs.
    this.description = await describeTable(server, this.description.table).catch((error) =>
      Promise.reject(explainRefusal(error, server)),
    );
    const volatileColumns = this.target.atLeastOnce ? [] : findVolatileColumns({ ...this.description, given: [] });
    const bindings = bindColumns(rows.fields, { ...this.description, features, volatileColumns });
    const columns = bindings.map(({ name }) => name);
    this.checkTables('Nothing of this batch is committed.', columns);
    for (const block of encodeBlocks(rows, { table, bindings, reject })) {
      const file = `${spool.fileFor(epoch)}.${blocks.length}`;
      await spool.write(file, [block]);
      blocks.push(file);
    }
    return { origin, table, columns, blocks, isConverted: true };
  }

  async publish(receipt: ClickHouseReceipt): Promise<void> {
    const { blocks, columns, isConverted } = receipt;
    if (blocks.length === 0) return;
    const { connection, description, context } = this;
    const settings = isConverted ? connection.features.settings : withServerConversion(connection.features.settings);
    const files = new Set(await context.spool.list());
    for (const name of blocks.filter((block) => files.has(block)))
      await new BlockPublisher(connection, description, context, { name, columns, settings }, files).publish();
  }

  close(): Promise<void> {
    return this.connection.server.close();
  }

  /** Refuses tables that could lose rows, or double them unless the user accepts that. `state` says where the rows stand. */
  private checkTables(state: string, given?: readonly string[]): void {
    const { description, target } = this;
    const { server, features } = this.connection;
    const faults: TableProblem[] = target.atLeastOnce
      ? findAtLeastOnceProblems(description, features)
      : findExactlyOnceProblems(description, features, this.context.task !== undefined, target.login.username).concat(
          given ? findPartitionProblems({ ...description, given }) : [],
        );
    if (faults.length === 0) return;
    const risk = target.atLeastOnce ? 'would lose rows' : 'could double rows after a crash or a retry';
    const lines = [
      `${server.name} ${risk}. ${state}`,
      ...faults.map(({ cause, remedy }) => `${cause}. ${remedy}`),
      ...(target.atLeastOnce ? [] : ['To accept doubled rows instead, set atLeastOnce: true (--at-least-once).']),
    ];
    throw new MillraceError('SINK_FAILED', lines.join('\n'));
  }

  private async checkOutput(receipt: ClickHouseReceipt | undefined): Promise<void> {
    const { spool } = this.context;
    const staged = await spool.list();
    const waiting = receipt?.blocks.filter((name) => staged.includes(name)) ?? [];
    if (receipt && waiting.length > 0) {
      this.checkDestination(receipt, waiting);
      this.checkTables(
        `Committed rows wait in the checkpoint. If the table has those of ${spool.locate(waiting[0])} already, move that file away.`,
      );
    } else this.checkTables('This run has written nothing.');
  }

  private checkDestination({ origin, table }: ClickHouseReceipt, waiting: readonly string[]): void {
    const { spool, checkpoint, warn } = this.context;
    const rows = `${plural(waiting.length, 'block')} of committed rows`;
    if (table !== sqlName(this.description.table)) {
      throw new MillraceError(
        'CHECKPOINT_MISMATCH',
        `The checkpoint ${checkpoint} holds ${rows} for ${table}, and this job writes to ${sqlName(this.description.table)}.\n` +
          `Run it once more with ${table}, which inserts them. To go on without them instead, move away ${waiting.map(spool.locate).join(', ')}`,
      );
    }
    // A server moves, or another replica takes over: to refuse would leave no way to the rows.
    if (origin !== this.target.login.origin)
      warn(
        'clickhouse moved',
        `The checkpoint holds ${rows} for ${table} at ${origin}. They now go to ${this.target.login.origin}.`,
      );
  }
}
