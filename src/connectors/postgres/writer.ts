import { type ColumnBatch, dataFields, namesOf } from '../../columns/batch.js';
import type { Epoch, Reject } from '../../contracts/context.js';
import type { SinkContext, SinkWriter } from '../../contracts/sink.js';
import { jsonLine } from '../../formats/json/write.js';
import { reportRefused } from '../refused.js';
import { locateTable } from './catalog.js';
import { explainRefusal } from './errors.js';
import type { PostgresSpec } from './options.js';
import { ProgressRow } from './progress.js';
import { publishInOrder } from './publish-order.js';
import { BatchPublisher } from './publisher.js';
import type { PostgresReceipt, StagedBatch } from './receipt.js';
import { PostgresServer } from './server.js';
import { digestOf } from './sql.js';
import { refusedRows } from './staged-rows.js';
import { checkStart, type Destination } from './start-checks.js';
import { Target } from './target.js';
import { encodeTuples, type TupleLayout } from './tuples.js';
import { wireOf } from './wire.js';

/**
 * Stages a batch as one spool file, in the format of binary COPY, and publishes it in one transaction. The progress row
 * makes that idempotent, so the file's removal only frees space.
 */
export class PostgresWriter implements SinkWriter<PostgresReceipt> {
  /** The spool file of the last batch that is known to be in the table. */
  private published: string | undefined;

  static async open(spec: PostgresSpec, context: SinkContext<PostgresReceipt>): Promise<PostgresWriter> {
    const { login } = spec;
    const application = `millrace ${digestOf([context.queryId, context.task, context.name].join(), 16)}`;
    const server = new PostgresServer(login, application, context, context.receipt?.server === login.address);
    try {
      const place = await server.lookUp((session) => locateTable(session, spec.table));
      await context.confirm();
      await server.endEarlierOwners();
      const target = new Target(place, server, context.warn);
      const destination = { spec, server, target, progress: new ProgressRow(place, server.name, context) };
      const { last, hasTable } = await checkStart(destination, context);
      return new PostgresWriter(destination, context, last, hasTable);
    } catch (error) {
      server.close();
      throw explainRefusal(error, server.name, 'describe the table');
    }
  }

  private constructor(
    private readonly destination: Destination,
    private readonly context: SinkContext,
    private last: StagedBatch | undefined,
    private hasTable: boolean,
  ) {}

  async stage(epoch: Epoch, rows: ColumnBatch, reject: (row: Reject) => void): Promise<PostgresReceipt> {
    const { spec, target, server } = this.destination;
    // Readers find the table from the first batch on, even if that is empty.
    if (rows.length > 0 || (!this.hasTable && rows.fields.length > 0)) {
      const layout = await this.layoutFor(rows).catch((error) =>
        Promise.reject(explainRefusal(error, server.name, `describe ${target.name}`)),
      );
      if (rows.length > 0) this.last = (await this.spool(epoch, rows, layout, reject)) ?? this.last;
    }
    return { server: spec.login.address, schema: target.place.schema, table: target.place.name, last: this.last };
  }

  async publish({ last }: PostgresReceipt): Promise<void> {
    if (!last || last.file === this.published) return;
    await publishInOrder(this.context, this.destination.spec.login.address, () => this.publishIfStaged(last));
    this.published = last.file;
  }

  /** Writes a staged batch to the table unless it is there, and gives the rows of it that the server refused. */
  async send(staged: StagedBatch): Promise<Reject[]> {
    const { server, target, progress } = this.destination;
    const publisher = new BatchPublisher(this.destination, this.context, staged);
    const remedy = `Mend the cause. To go on without this batch's rows instead, run: ${progress.upsert(staged.batch)}`;
    const refusals = await server
      .write((session) => publisher.publish(session))
      .catch((error) =>
        Promise.reject(explainRefusal(error, server.name, `write batch ${staged.batch} to ${target.name}`, remedy)),
      );
    return refusals.length > 0 ? refusedRows(this.context.spool.read(staged.file), staged, target.name, refusals) : [];
  }

  async close(): Promise<void> {
    this.destination.server.close();
  }

  private async publishIfStaged(last: StagedBatch): Promise<void> {
    const { context } = this;
    const isStaged = async (): Promise<boolean> => (await context.spool.list()).includes(last.file);
    try {
      if (await isStaged()) await this.publishFile(last);
    } catch (error) {
      // Another owner removes the file once it has published the batch.
      if (await isStaged()) throw error;
    }
  }

  private async publishFile(staged: StagedBatch): Promise<void> {
    const { context } = this;
    const { batch, file } = staged;
    const rejects = await this.send(staged);
    if (rejects.length > 0)
      await reportRefused(context, 'PostgreSQL', { batch, attempt: file.split('.')[1], label: '0' }, rejects);
    await context.spool.remove(file);
  }

  /** The table is described for each batch, since it can be altered while the query runs. */
  private async layoutFor(rows: ColumnBatch): Promise<TupleLayout> {
    const { spec, target } = this.destination;
    const { deleteWhen } = spec;
    const fields = dataFields(rows.fields).filter(({ name }) => name !== deleteWhen);
    const key = spec.keyAmong(namesOf(fields));
    const found = await target.describe();
    if (!found && this.last) throw target.droppedError(this.last);
    const table = found ?? (await target.createFor(fields, key));
    this.hasTable = true;
    target.check(table, key, deleteWhen !== undefined);
    const strays = spec.isInferred && this.last ? target.strays(table, fields, key, this.last) : [];
    const unstored = new Set(strays.map(({ field }) => field));
    const stored = fields.filter((field) => !unstored.has(field));
    const { bindings, surplus } = await target.bind(table, stored, key);
    return { table: target.name, deleteWhen, bindings, surplus: [...strays, ...surplus] };
  }

  /** Undefined if no row fits. */
  private async spool(
    epoch: Epoch,
    rows: ColumnBatch,
    layout: TupleLayout,
    reject: (row: Reject) => void,
  ): Promise<StagedBatch | undefined> {
    const { spool } = this.context;
    const { bindings, deleteWhen } = layout;
    const file = spool.fileFor(epoch);
    const valuesOf = jsonLine(rows);
    const blocks = encodeTuples(rows, layout, (row, reason) =>
      reject({ kind: 'refused', reason, origin: rows.originOf?.(row), values: valuesOf(row) }),
    );
    if ((await spool.write(file, blocks)) === 0) return spool.remove(file).then(() => undefined);
    const columns = bindings.map(({ column }) => ({
      name: column.name,
      type: column.declared,
      wire: wireOf(column.type.name),
    }));
    const key = bindings.flatMap(({ column, isKey }) => (isKey ? column.name : []));
    return { batch: epoch.batchId, previous: this.last?.batch, file, columns, key, deleteWhen };
  }
}
