import { splitDecimal } from '../../base/decimals.js';
import { quote } from '../../base/text.js';
import { DAY, MAX_TIMESTAMP, microsPart, timestampOf, timestampOfMicros } from '../../base/time.js';
import type { TimestampOptions } from '../../columns/schema.js';
import { EMPTY, LOOSE } from '../constants.js';
import type { CellTable } from '../decoding/cell-table.js';
import type { DateEvidence } from '../decoding/chunk.js';
import type { FieldCells } from '../decoding/field-cells.js';
import { type InputColumn, zoneOf } from '../decoding/input-column.js';
import { readIsoTimes, readPlainNumbers } from '../decoding/kernel.js';
import { SPREADSHEET_1970, type WallTime } from './calendar.js';
import { normalizeNumber } from './number.js';
import { type CompiledPattern, compilePattern } from './time-compiler.js';
import { patternReader } from './time-pattern.js';
import { parseUsualTime, type TimeCandidates } from './time-spellings.js';
import { Zone } from './zone.js';

type Unit = NonNullable<TimestampOptions['unit']>;
const MICRO_DIGITS: Record<Unit, number> = { s: 6, ms: 3, us: 0, ns: -3 };
const ISO_DATE = /^\d{4}-\d\d-\d\d/;
const YEAR_10000 = 2.534e14;
const SKIPPED_HOUR = 'this time does not exist in its zone, as the clocks went forward. It is read as if they had not.';

const zones = new Map<string, Zone>();

/** Reads 19 digits of nanoseconds, as line protocol has them. A bigint would cost more than the rest of the row. */
function readNanos(data: Uint8Array, start: number, end: number): number | undefined {
  if (end - start !== 19 || data[start] === 0x30) return undefined;
  let millis = 0;
  let micros = 0;
  for (let i = 0; i < 19; i++) {
    const digit = data[start + i] - 0x30;
    if (digit >>> 0 > 9) return undefined;
    if (i < 13) millis = millis * 10 + digit;
    else if (i < 16) micros = micros * 10 + digit;
  }
  return timestampOf(millis, micros);
}

/** The nanoseconds that each of `times` is short of what its cell says. Undefined if all are exact. */
export function missingNanos(table: CellTable, cells: FieldCells, times: Float64Array): Float64Array | undefined {
  let nanos: Float64Array | undefined;
  for (let record = 0; record < times.length; record++) {
    const fraction = cells.kinds[record] > EMPTY && /:\d\d\.(\d{1,9})/.exec(table.textOf(cells, record))?.[1];
    if (!fraction || Number.isNaN(times[record])) continue;
    const difference =
      Number(fraction.padEnd(9, '0')) - (Math.floor(times[record]) % 1000) * 1e6 - microsPart(times[record]) * 1000;
    // The double may lie in the next second.
    const missing = difference - Math.round(difference / 1e9) * 1e9;
    if (missing === 0) continue;
    nanos ??= new Float64Array(times.length);
    nanos[record] = missing;
  }
  return nanos;
}

/** Reads one column of times. */
export class TimeReader {
  readonly evidence: DateEvidence = { dayFirst: 0, monthFirst: 0 };
  readonly dstShifts = new Map<number, number>();
  /** The records whose date could be read in several ways, each with whether its year is ambiguous too. */
  readonly ambiguous = new Map<number, boolean>();
  private readonly zone: Zone | undefined;
  private readonly pattern: ((text: string) => WallTime | undefined) | undefined;
  private readonly compiled: CompiledPattern | undefined;
  private wholes: Float64Array | undefined;
  /** The ambiguous dates that were read in the known order. `support` is the net count of dates that confirm it. */
  private readonly trusted: number[] = [];
  private support = 0;
  private lastParsed: { readonly text: string; readonly readings: TimeCandidates } | undefined;
  private lastMatched: { readonly text: string; readonly time: WallTime | undefined } | undefined;

  constructor(
    private readonly table: CellTable,
    private readonly cells: FieldCells,
    private readonly column: InputColumn,
  ) {
    const zone = zoneOf(column);
    const format = column.time?.format;
    if (zone !== undefined && !zones.has(zone)) zones.set(zone, new Zone(zone));
    this.zone = zone === undefined ? undefined : zones.get(zone);
    this.pattern = format === undefined ? undefined : patternReader(format);
    this.compiled = format === undefined ? undefined : compilePattern(format);
  }

  /** The `trusted` dates, if those around them have the other order. One in a hundred may be a slip. */
  get contradicted(): readonly number[] {
    return -this.support > Math.max(1, this.trusted.length / 100) ? this.trusted : [];
  }

  /** Fills `values` with timestamps, and NaN where a cell is not a time. Returns the number of NaNs. */
  readAll(values: Float64Array): number {
    const { table, cells } = this;
    const local = this.zone && new Uint8Array(table.count);
    // A pattern that starts with the year may fit an ISO time, and then decides how it is read.
    const isPatternFirst = this.pattern && (!this.column.inferred || /^\W*[yuR]/.test(this.column.time?.format ?? ''));
    const others = isPatternFirst ? values.fill(Number.NaN).length : readIsoTimes(table, cells, values, local);
    let faults = 0;
    for (let record = 0; (others > 0 || local) && record < values.length; record++) {
      const time = values[record];
      if (!Number.isNaN(time)) {
        if (local?.[record])
          values[record] = this.instantOf(
            { millis: Math.floor(time), micros: microsPart(time), offset: Number.NaN },
            record,
          );
        continue;
      }
      if (cells.kinds[record] > EMPTY) values[record] = this.readOther(record);
      if (Number.isNaN(values[record])) faults++;
    }
    return faults;
  }

  private instantOf(time: WallTime, record: number): number {
    if (!Number.isNaN(time.offset)) return timestampOf(time.millis - time.offset, time.micros);
    if (this.zone === undefined) return timestampOf(time.millis, time.micros);
    const instant = this.zone.instantOf(time.millis);
    if (this.zone.dstShift !== undefined) this.dstShifts.set(record, this.zone.dstShift);
    if (this.zone.wasSkipped) this.table.warn('skipped-hour', record, SKIPPED_HOUR);
    return timestampOf(instant, time.micros);
  }

  private readOther(record: number): number {
    const time = this.pattern && this.readByPattern(record);
    if (time) return this.instantOf(time, record);
    if (this.pattern && !this.mayBeUsual(record)) return Number.NaN;
    const epoch = this.column.digits === 'compact' ? undefined : this.readEpoch(record);
    if (epoch !== undefined) return Math.abs(epoch) <= MAX_TIMESTAMP ? epoch : Number.NaN;
    const text = this.table.textOf(this.cells, record);
    if (text !== this.lastParsed?.text) this.lastParsed = { text, readings: parseUsualTime(text) };
    const chosen = this.choose(this.lastParsed.readings, record);
    return chosen ? this.instantOf(chosen, record) : Number.NaN;
  }

  private readByPattern(record: number): WallTime | undefined {
    const { table, cells } = this;
    const time = this.compiled?.(table.text.data, cells.starts[record], cells.ends[record]);
    if (time) return time;
    const text = table.textOf(cells, record);
    if (text !== this.lastMatched?.text) this.lastMatched = { text, time: this.pattern?.(text) };
    return this.lastMatched.time;
  }

  /** The command line stores its pattern in the checkpoint. That must not reject rows that never needed it. */
  private mayBeUsual(record: number): boolean {
    const { inferred, predatesPattern, time } = this.column;
    if (!inferred || /^y+-d/.test(time?.format ?? '')) return false;
    return predatesPattern === true || ISO_DATE.test(this.table.textOf(this.cells, record));
  }

  private choose({ dayFirst, monthFirst, shortYear = false }: TimeCandidates, record: number): WallTime | undefined {
    if (!dayFirst && !monthFirst) return undefined;
    if (!shortYear) {
      if (dayFirst === monthFirst) return dayFirst;
      if (this.column.dayFirst !== undefined) {
        const time = this.column.dayFirst ? dayFirst : monthFirst;
        if (dayFirst && monthFirst) this.trusted.push(record);
        else this.support += time ? 1 : -1;
        return time;
      }
      if (!dayFirst || !monthFirst) {
        this.evidence[dayFirst ? 'dayFirst' : 'monthFirst']++;
        return dayFirst ?? monthFirst;
      }
    }
    this.ambiguous.set(record, shortYear);
    return undefined;
  }

  private readEpoch(record: number): number | undefined {
    const { cells, table } = this;
    if (!this.wholes) {
      this.wholes = new Float64Array(table.count);
      readPlainNumbers(table, cells, this.wholes, null);
    }
    const plain = this.wholes[record];
    if (!Number.isNaN(plain) && this.column.digits !== 'days') {
      const unit = this.unitOf(plain, record);
      if (unit !== 'ns') return unit === 's' ? plain * 1000 : unit === 'ms' ? plain : plain / 1000;
    }
    const isNanos = (this.column.time?.unit ?? 'ns') === 'ns' && this.column.digits !== 'days';
    const nanos = isNanos ? readNanos(table.text.data, cells.starts[record], cells.ends[record]) : undefined;
    if (nanos !== undefined) return nanos;
    const text = table.textOf(cells, record);
    if (text.includes(':')) return undefined;
    const spelling = normalizeNumber(text, cells.kinds[record] === LOOSE, cells.decimalMark);
    if (!spelling) return undefined;
    if (this.column.digits === 'days') return this.readDays(Number(spelling.text), record);
    const unit = this.unitOf(Number(spelling.text), record);
    const micros = splitDecimal(spelling.text, MICRO_DIGITS[unit]);
    if (!micros) return Number.NaN;
    // Nanoseconds are cut off, as in a written time. In a larger unit the rest is a double's noise, and is rounded.
    const negative = spelling.text[0] === '-';
    const away = unit === 'ns' ? negative && micros.rest !== '' : micros.rest >= '5';
    return timestampOfMicros(micros.whole + (away ? (negative ? -1n : 1n) : 0n));
  }

  private readDays(days: number, record: number): number {
    const millis = Math.round((days - SPREADSHEET_1970) * DAY);
    if (!(Math.abs(millis) < YEAR_10000)) return Number.NaN;
    if (record === 0)
      this.table.warn(
        'time-unit',
        record,
        `${days} in column ${quote(this.column.name)} is read as a spreadsheet's count of days.`,
      );
    return this.instantOf({ millis, micros: 0, offset: Number.NaN }, record);
  }

  private unitOf(value: number, record: number): Unit {
    const { time, inferred, name } = this.column;
    if (time?.unit) return time.unit;
    const size = Math.abs(value);
    if (size >= (inferred ? 1e14 : YEAR_10000)) return size < 1e17 ? 'us' : 'ns';
    if (inferred && size >= 1e11) return 'ms';
    if (this.table.warnings.has('time-unit')) return inferred ? 's' : 'ms';
    if (inferred ? size < 1e8 : size >= 1e9 && size < 1e10) {
      const remedy = inferred
        ? 'is read as seconds since 1970. If it counts something else, the order of rows is still right, but their times are not.'
        : "is read as milliseconds, which is early in 1970. If it is seconds, use t.timestamp({ unit: 's' }).";
      this.table.warn('time-unit', record, `${value} in column ${quote(name)} ${remedy}`);
    }
    return inferred ? 's' : 'ms';
  }
}
