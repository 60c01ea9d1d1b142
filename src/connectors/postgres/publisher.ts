import type { SinkContext } from '../../contracts/sink.js';
import { describeTable, type Table } from './catalog.js';
import { bindColumns, checkFilled, matchColumns, unfilledCompanions } from './column-bindings.js';
import { COUNTER_FAULT, counterFaults } from './counters.js';
import { StatementError } from './errors.js';
import { FENCED, type ProgressRow, type Refusal } from './progress.js';
import type { StagedBatch } from './receipt.js';
import { BEGIN } from './server.js';
import type { Session } from './session.js';
import { identifier } from './sql.js';
import { convertTuples, textFieldsOf } from './staged-rows.js';
import type { Destination } from './start-checks.js';
import { block, isOfARow, type Merge, mergeBlock, stagingTable } from './statements.js';
import type { Target } from './target.js';
import { readsWire, wireOf } from './wire.js';

const UNDEFINED_TABLE = '42P01';

/**
 * Writes one staged batch in one transaction: COPY, then the fence of the progress row, then COMMIT.
 *
 * COPY comes before the fence, because an owner that is paused inside it keeps its locks despite every timeout. So it
 * goes to a temporary table, unless the table itself has nothing by which its rows could block another writer.
 */
export class BatchPublisher {
  private readonly target: Target;
  private readonly progress: ProgressRow;
  private readonly isInferred: boolean;

  constructor(
    { target, progress, spec }: Destination,
    private readonly context: SinkContext,
    private readonly staged: StagedBatch,
  ) {
    this.target = target;
    this.progress = progress;
    this.isInferred = spec.isInferred ?? false;
  }

  /** May be called again after any failure. Gives the tuples that the server refused, whoever wrote the batch. */
  async publish(session: Session): Promise<Refusal[]> {
    const { progress, staged } = this;
    try {
      // The fence would tell too, but only after all rows have been sent again.
      const isWritten = (await session.run(progress.batchQuery)) === String(staged.batch);
      if (!isWritten && !(await this.write(session, true))) await this.write(session, false);
    } catch (error) {
      if (!(error instanceof StatementError && [FENCED, UNDEFINED_TABLE].includes(error.sqlState))) throw error;
      await session.run('ROLLBACK');
      await this.explain(session, error);
    }
    return progress.readRefusals(session, staged.batch);
  }

  /** Returns only if the batch has been written: by another owner, or by an attempt whose answer was lost. */
  private async explain(session: Session, error: StatementError): Promise<void> {
    const { progress, staged, target } = this;
    const found = await progress.readBatch(session);
    if (found === staged.batch) return;
    if (found !== undefined && found > staged.batch) {
      await this.context.confirm();
      throw progress.aheadError(found, staged.previous ?? -1);
    }
    if (staged.previous !== undefined && (found ?? -1) < staged.previous)
      throw progress.behindError(found, staged.previous);
    throw (await describeTable(session, target.place)) ? error : target.droppedError(staged);
  }

  /** False if the rows went straight to the table, and it refused one. */
  private async write(session: Session, mayCopyDirectly: boolean): Promise<boolean> {
    const { target, staged } = this;
    // The lock keeps the columns' types as they are described.
    const lock = `LOCK TABLE ONLY ${target.name} IN ROW EXCLUSIVE MODE`;
    const table = (await describeTable(session, target.place, BEGIN, lock)) as Table;
    const merge = this.mergeInto(table);
    const isAltered = merge.columns.some(
      ({ declared, type }, i) => declared !== staged.columns[i].type || wireOf(type.name) !== staged.columns[i].wire,
    );
    const isPlain =
      table.takesCopy && merge.key.length === 0 && merge.columns.every(({ type }) => readsWire(type.name));
    if (mayCopyDirectly && isPlain && !isAltered) return this.copyDirectly(session, merge);
    await this.copyAndMerge(session, merge, isAltered ? table : undefined);
    return true;
  }

  private mergeInto(table: Table): Merge {
    const { target, staged } = this;
    const key = target.check(table, staged.key, staged.deleteWhen !== undefined);
    const matches = matchColumns(
      staged.columns.map(({ name }) => name),
      table,
    );
    const absent = staged.columns.filter((_, i) => !matches[i]);
    if (absent.length > 0)
      throw target.lacksColumns(
        absent.map(({ name }) => name),
        absent.map(({ name, type }) => `${identifier(name)} ${type}`),
      );
    // The table may have been altered since the rows were staged.
    checkFilled(target.name, table, matches);
    const columns = matches.filter((column) => column !== undefined);
    const resets = this.isInferred ? unfilledCompanions(table, columns) : [];
    return {
      table: target.name,
      staged,
      key,
      columns,
      resets,
      counterFaults: counterFaults(target.name, table, columns),
    };
  }

  private async copyDirectly(session: Session, { table, columns }: Merge): Promise<boolean> {
    const { staged, progress, context } = this;
    try {
      await session.copy(
        `${table} (${columns.map(({ name }) => identifier(name)).join(', ')})`,
        context.spool.read(staged.file),
      );
    } catch (error) {
      if (!(error instanceof StatementError && isOfARow(error.sqlState))) throw error;
      await session.run('ROLLBACK');
      return false;
    }
    await session.run(block(`BEGIN ${progress.fence(staged)} END`), 'COMMIT');
    return true;
  }

  /** `altered` is the table, if its columns no longer have the types for which the tuples were made. */
  private async copyAndMerge(session: Session, merge: Merge, altered: Table | undefined): Promise<void> {
    const { staged, progress, context } = this;
    const { table } = merge;
    const staging = stagingTable(merge);
    const refusals: Refusal[] = [];
    const bindings = altered && bindColumns(table, altered, textFieldsOf(staged), staged.key);
    const blocks = context.spool.read(staged.file);
    await session.run(...staging.prepare);
    await session.copy(
      `${staging.name} (${[...(bindings ? ['n'] : []), ...staging.columns].join(', ')})`,
      bindings ? convertTuples(blocks, staged, { table, bindings }, refusals) : blocks,
    );
    await session.run(mergeBlock(merge, progress, refusals), 'COMMIT').catch((error) => {
      const isOfCounter = error instanceof StatementError && error.sqlState === COUNTER_FAULT;
      throw (isOfCounter && merge.counterFaults[Number(error.message)]?.error()) || error;
    });
  }
}
