import { MillraceError } from '../../base/errors.js';
import { checksum } from '../../base/hash.js';
import { matchName, repeated } from '../../base/names.js';
import { checkText, invalidOption, toList } from '../../base/options.js';
import { printable, quote } from '../../base/text.js';
import { DAY, MAX_TIMESTAMP } from '../../base/time.js';
import { type Column, type ColumnBatch, columnNamed, type Field, fieldNamed, namesOf } from '../../columns/batch.js';
import { cellText } from '../../columns/cell-text.js';
import { groupRows } from '../../columns/grouping.js';
import { moveRows, sliceRows } from '../../columns/reshape.js';
import { allocateFresh } from '../../columns/scratch.js';
import { checkZone, Zone } from '../../formats/values/zone.js';

export interface DayOf<Name extends string = string> {
  readonly kind: 'day';
  readonly column: Name;
  readonly zone: string;
}

/** One level of subfolders. */
export type Partition<Name extends string = string> = Name | DayOf<Name>;

/** For `partitionBy`: the date of a timestamp column in `zone`, as folders such as `ts_day=2024-01-31`. */
export function day<const Name extends string>(column: Name, zone = 'UTC'): DayOf<Name> {
  checkText('The column of day', column);
  if (zone !== 'UTC') checkZone(zone);
  return { kind: 'day', column, zone };
}

/** A level of subfolders: its column, and the `label` before the `=` in their names. Only a `day` has a `zone`. */
export interface PartitionLevel {
  readonly field: Field;
  readonly label: string;
  readonly zone?: string;
}

/** The rows of one subfolder, and their value at each level. */
export interface PartitionRows {
  readonly subfolder: string;
  readonly values: readonly (string | null)[];
  readonly rows: ColumnBatch;
}

export const NULL_VALUE = '__HIVE_DEFAULT_PARTITION__';
// File systems take 255 bytes for a name.
const MAX_NAME_BYTES = 60;
const MAX_VALUE_BYTES = 160;
// Letters of any script stay, since Spark undoes escapes byte by byte. No subfolder may look like a file or a checkpoint.
const UNSAFE = /[^\p{L}\p{N}\p{M}._-]|(?<!\d)\.|\.(?!\d)|^_|_(?=checkpoint$|rejected$)|^n(?=ull$)/giu;

/** Makes text safe in a name on any system. Text that is too long is truncated, and ends with `~` and its checksum. */
function escapeName(text: string, maxBytes: number): string {
  const whole = text
    .slice(0, maxBytes + 1)
    .replace(UNSAFE, (char) => Buffer.from(char).toString('hex').toUpperCase().replace(/../g, '%$&'));
  if (Buffer.byteLength(whole) <= maxBytes) return whole;
  const start = Buffer.from(whole).toString('utf8', 0, maxBytes - 17);
  // Half a character, or half of its escapes, would not decode.
  return `${start.replace(/\ufffd+$|(?:%[\dA-F]{0,2})+$/, '')}~${checksum(text)}`;
}

/** Whether a folder's name lacks the end of its column's name or value. Any other `~` is escaped. */
export function isTruncated(name: string): boolean {
  return name.includes('~');
}

/** The start of each time's day in a zone, as if that zone were UTC. */
export function daysOf({ values, valid }: Column, zoneName: string): Column {
  const zone = zoneName === 'UTC' ? undefined : new Zone(zoneName);
  const dayOf = (time: number, row: number): number => {
    const local = valid?.[row] === 0 ? 0 : time + (zone?.offsetAt(time) ?? 0);
    return Math.max(-MAX_TIMESTAMP, Math.min(MAX_TIMESTAMP, Math.floor(local / DAY) * DAY));
  };
  return { kind: 'f64', values: (values as Float64Array).map(dayOf), valid };
}

/** Splits rows into Hive-style subfolders. */
export class Partitioning {
  private readonly levels: readonly Partition[];

  constructor(partitionBy: Partition | readonly Partition[] | undefined) {
    this.levels = toList(partitionBy);
    if (!this.levels.every((level) => (typeof level === 'string' ? level !== '' : level?.kind === 'day')))
      throw invalidOption('partitionBy', partitionBy, "a column, day('ts'), or a list of these");
  }

  /** Shown in messages. Receipts store it too, so that a changed partitioning is noticed. */
  get description(): string {
    return this.describe((name) => `"${printable(name)}"`);
  }

  /** Whether a receipt has this partitioning. Format 1 stored only the start of a long name. */
  isDescribedBy(stored: string): boolean {
    return stored === this.description || stored === this.describe(quote);
  }

  private describe(show: (name: string) => string): string {
    const levels = this.levels.map((level) =>
      typeof level === 'string' ? show(level) : `day(${show(level.column)}, ${show(level.zone)})`,
    );
    return levels.join(', ') || 'nothing';
  }

  /** `c` for each level that is a column, and `d` for a day. */
  get levelKinds(): string {
    return this.levels.map((level) => (typeof level === 'string' ? 'c' : 'd')).join('');
  }

  /** With `mayHide`, the caller deals with a column that has the label of a `day`. */
  resolve(fields: readonly Field[], { mayHide = false } = {}): PartitionLevel[] {
    const findField = (name: string): Field =>
      fieldNamed(fields, matchName(name, namesOf(fields)) ?? name, 'partitionBy');
    const levels = this.levels.map((level) => {
      if (typeof level === 'string') return { field: findField(level), label: findField(level).name };
      const field = findField(level.column);
      const label = `${field.name}_day`;
      if (field.type === 'timestamp' && (mayHide || !namesOf(fields).includes(label)))
        return {
          field,
          label,
          zone: field.logical?.kind === 'timestamp' && field.logical.isLocal ? 'UTC' : level.zone,
        };
      const fault =
        field.type === 'timestamp'
          ? `would hide the column ${quote(label)}. Partition by that, or rename it`
          : `needs a timestamp, but the column is ${field.type}`;
      throw new MillraceError('INVALID_OPTION', `partitionBy: day(${quote(field.name)}) ${fault}.`);
    });
    const [twice] = repeated(levels.map(({ label }) => label));
    if (twice === undefined) return levels;
    throw new MillraceError('INVALID_OPTION', `partitionBy names ${quote(twice)} twice. Name it once.`);
  }

  /** Rows keep their order within a subfolder. */
  split(batch: ColumnBatch): PartitionRows[] {
    if (this.levels.length === 0) return [{ subfolder: '', values: [], rows: batch }];
    const levels = this.resolve(batch.fields);
    const fields = levels.map(({ field, label, zone }) => ({
      name: label,
      type: field.type,
      nullable: true,
      logical: zone ? undefined : field.logical,
    }));
    const columns = levels.map(({ field, zone }) =>
      zone ? daysOf(columnNamed(batch, field.name), zone) : columnNamed(batch, field.name),
    );
    const groups = groupRows(
      { fields, columns, length: batch.length },
      { key: namesOf(fields), time: undefined, allocate: allocateFresh },
    );
    const texts = fields.map((field, i) => cellText(field, groups.rows.columns[i]));
    const grouped = moveRows(batch, groups.targets, allocateFresh);
    return Array.from(groups.starts.subarray(0, groups.count), (start, group) => {
      const values = texts.map((textOf) => textOf(start));
      return {
        subfolder: levels.map((level, i) => folderName(level, values[i])).join('/'),
        values,
        rows: sliceRows(grouped, start, groups.starts[group + 1]),
      };
    });
  }
}

function folderName({ label, zone }: PartitionLevel, text: string | null): string {
  const value = text === null ? NULL_VALUE : escapeName(zone ? text.split('T')[0] : text, MAX_VALUE_BYTES);
  return `${escapeName(label, MAX_NAME_BYTES)}=${value}`;
}
