import { MillraceError } from '../../../base/errors.js';
import { listOf, quote } from '../../../base/text.js';
import { type ColumnBatch, columnNamed, type Field, namesOf } from '../../../columns/batch.js';
import { typeName } from '../../../columns/logical-types.js';
import type { SinkContext } from '../../../contracts/sink.js';
import { daysOf, type Partitioning, type PartitionLevel } from '../../folders/partitions.js';
import type { Protocol } from '../log/actions.js';
import { type DeltaField, deltaTypeName, findColumn } from '../log/schema.js';
import type { Snapshot } from '../log/snapshot.js';
import { property } from '../properties.js';
import type { Change } from '../table-log.js';
import { deltaTypeOf, mayFit, TYPE_KEY, ZONE_KEY } from './types.js';

const NTZ = 'timestampNtz';
/** The oldest protocol that has all we need is the one that most readers know. */
const PLAIN_PROTOCOL: Protocol = { minReaderVersion: 1, minWriterVersion: 2 };
const NTZ_PROTOCOL: Protocol = {
  minReaderVersion: 3,
  minWriterVersion: 7,
  readerFeatures: [NTZ],
  writerFeatures: [NTZ],
};
const ODD_NAME = /[ ,;{}()\n\t=]/;
const CHANGE_FEED_COLUMNS = ['_change_type', '_commit_version', '_commit_timestamp'];

const lower = (name: string): string => name.toLowerCase();

/** The columns that a job writes, and what a table needs in order to take them. */
export class JobSchema {
  /** The job's columns, and a date for each `day`, since Delta has no hidden partitions. */
  readonly fields: readonly Field[];
  private readonly levels: readonly PartitionLevel[];
  private readonly firstDate: number;

  constructor(
    private readonly jobFields: readonly Field[],
    private readonly partitioning: Partitioning,
    private readonly location: string,
  ) {
    this.levels = partitioning.resolve(jobFields, { mayHide: true });
    const logical = { kind: 'timestamp', unit: 'day', isLocal: true } as const;
    const days = this.levels.filter(({ zone }) => zone);
    const dates = days.map(({ label }): Field => ({ name: label, type: 'timestamp', nullable: true, logical }));
    // Of two columns with one name the first is written, so a date goes before a field that has its name.
    const namesake = jobFields.findIndex(({ name }) => findColumn(dates, name));
    this.firstDate = namesake < 0 ? jobFields.length : namesake;
    this.fields = jobFields.toSpliced(this.firstDate, 0, ...dates);
  }

  /** A batch of the job, with all of `fields`. */
  withDays(batch: ColumnBatch): ColumnBatch {
    const days = this.levels.flatMap(({ field, zone }) => (zone ? [daysOf(columnNamed(batch, field.name), zone)] : []));
    return { ...batch, fields: this.fields, columns: batch.columns.toSpliced(this.firstDate, 0, ...days) };
  }

  /** Refuses columns that no row could have a value in. Once a query runs, only the rows that have one are refused. */
  checkColumns(table: Snapshot | undefined): void {
    this.partitioning.resolve(this.jobFields);
    const seen = new Map<string, Field>();
    const columns = new Map(table?.fields.map((column) => [lower(column.name), column]));
    for (const field of this.fields) {
      const [twin, column] = [seen.get(lower(field.name)), columns.get(lower(field.name))];
      if (twin)
        throw this.misfit(
          `cannot have both ${quote(twin.name)} and ${quote(field.name)}, which differ only in case`,
          'Rename one',
        );
      if (column && !mayFit(field, column))
        throw this.misfit(
          `has the column ${quote(column.name)} as ${deltaTypeName(column.type)}, and the job has it as ${typeName(field)}`,
          'Convert, rename or drop it in the job',
        );
      seen.set(lower(field.name), field);
    }
    this.checkLayout(table);
  }

  /** The commit that makes the table, or adds the columns that it lacks. */
  changeFor(
    table: Snapshot | undefined,
    context: Pick<SinkContext, 'warn' | 'randomId' | 'scheduler'>,
  ): Change | undefined {
    this.checkLayout(table);
    const names = new Set(table?.fields.map(({ name }) => lower(name)));
    const added = this.fields
      .filter(({ name }) => !names.has(lower(name)) && names.add(lower(name)))
      .map((field) => this.newColumn(field, table, context));
    if (added.length === 0) return undefined;
    const schemaString = JSON.stringify({ type: 'struct', fields: [...(table?.fields ?? []), ...added] });
    if (table)
      return { info: { operation: 'ADD COLUMNS' }, actions: [{ metaData: { ...table.metaData, schemaString } }] };
    const id = context
      .randomId()
      .repeat(4)
      .replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-4$3-8$4-$5');
    const metaData = {
      id,
      format: { provider: 'parquet', options: {} },
      schemaString,
      partitionColumns: this.levels.map(({ label }) => label),
      createdTime: context.scheduler.now(),
      configuration: {},
    };
    const protocol = added.some(({ type }) => type === 'timestamp_ntz') ? NTZ_PROTOCOL : PLAIN_PROTOCOL;
    return { info: { operation: 'CREATE TABLE' }, actions: [{ protocol }, { metaData }] };
  }

  /** Every new column is nullable: older files lack it, and a job may make it so later. */
  private newColumn(field: Field, table: Snapshot | undefined, { warn }: Pick<SinkContext, 'warn'>): DeltaField {
    const { name } = field;
    const where = `The column ${quote(name)} of the Delta table ${this.location}`;
    let type = deltaTypeOf(field);
    // A new protocol could lock the table's present readers out.
    if (type === 'timestamp_ntz' && table && !table.protocol.readerFeatures?.includes(NTZ)) {
      type = 'timestamp';
      warn(
        'delta-local',
        `${where} has times without a zone. They are taken for UTC, since the table lacks the feature "${NTZ}".`,
      );
    }
    if (table && CHANGE_FEED_COLUMNS.includes(lower(name)) && property(table, 'delta.enableChangeDataFeed') === 'true')
      throw this.misfit(`keeps the name ${quote(name)} for its change data feed`, 'Rename that column');
    if (ODD_NAME.test(name))
      warn(
        'delta-name',
        `${where} has a name that Spark would not give a column. Readers take it, but some tools may not alter the table.`,
      );
    const { zone } = this.levels.find(({ label }) => label === name) ?? {};
    return {
      name,
      type,
      nullable: true,
      metadata: { ...(field.type === 'json' && { [TYPE_KEY]: 'json' }), ...(zone && { [ZONE_KEY]: zone }) },
    };
  }

  /** Refuses a table to which no row at all could be added. */
  private checkLayout(table: Snapshot | undefined): void {
    const labels = this.levels.map(({ label }) => label);
    const partitions = table?.metaData.partitionColumns ?? labels;
    if (labels.length > 0 && listOf(labels.map(lower)) !== listOf(partitions.map(lower)))
      throw this.misfit(
        `is partitioned by ${partitions.length > 0 ? listOf(partitions) : 'nothing'}, and this job partitions it by ${listOf(labels)}`,
        'Change partitionBy, or leave it out',
      );
    for (const name of partitions) this.checkPartitionColumn(name, table && findColumn(table.fields, name));
    const absent = table?.fields.filter(({ name, nullable }) => !nullable && !findColumn(this.fields, name)) ?? [];
    if (absent.length > 0)
      throw this.misfit(
        `needs a value for ${listOf(absent.map(({ name }) => name))} (NOT NULL), which the job lacks`,
        'Add that to the job',
      );
    if (namesOf(this.fields).every((name) => partitions.map(lower).includes(lower(name))))
      throw this.misfit('would get only partition columns, which Delta does not allow', 'Write one more column');
  }

  private checkPartitionColumn(name: string, column: DeltaField | undefined): void {
    const field = findColumn(this.fields, name);
    const zone = column?.metadata?.[ZONE_KEY];
    const jobZone = this.levels.find(({ label }) => lower(label) === lower(name))?.zone;
    if (!field)
      throw this.misfit(
        `is partitioned by ${quote(name)}, which the job lacks`,
        zone ? 'Give partitionBy as the job that made it did' : 'Add that column to the job',
      );
    if ((column?.type ?? deltaTypeOf(field)) === 'binary')
      throw this.misfit(
        `would be partitioned by the bytes in ${quote(name)}, which readers take in different ways`,
        'Partition by another column',
      );
    if (typeof zone === 'string' && jobZone && zone !== jobZone)
      throw this.misfit(
        `has the days of ${quote(zone)} in ${quote(name)}, and this job those of ${quote(jobZone)}`,
        'Keep to that zone',
      );
  }

  private misfit(fault: string, remedy: string): MillraceError {
    return new MillraceError(
      'INVALID_OPTION',
      `The Delta table ${this.location} ${fault}.\n${remedy}, or write to another table.`,
    );
  }
}
