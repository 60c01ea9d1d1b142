// The statistics of an add, from the footer of its file. A bound that a reader could misread is left out.
import { decimalText, isLongDecimal } from '../../base/decimals.js';
import { DAY, isoText } from '../../base/time.js';
import type { Field } from '../../columns/batch.js';
import { parquetType } from '../../formats/parquet/output-types.js';
import { type Footer, readUnscaled } from '../../formats/parquet/read-back.js';
import type { ColumnChunkInfo } from '../../formats/parquet/thrift.js';
import { isInCalendar } from './columns/convert.js';

const MAX_BOUND_CHARACTERS = 64;
const LAST_CHARACTER = '\u{10ffff}';

/** The JSON of a minimum and of a maximum. It is text from the start, so that a long keeps its digits. */
type Bounds = readonly [least: string, greatest: string];

/** `groups` are those of a file, by `readFooter`. Only the columns in `indexed` are described. */
export function statisticsOf(groups: Footer['groups'], indexed: ReadonlySet<string>): string {
  const [minValues, maxValues, nullCount]: string[][] = [[], [], []];
  for (const [i, { field }] of groups[0].entries()) {
    if (!indexed.has(field.name)) continue;
    const chunks = groups.map((group) => group[i]);
    const name = JSON.stringify(field.name);
    nullCount.push(`${name}:${chunks.reduce((sum, { nulls }) => sum + nulls, 0)}`);
    const [least, greatest] = boundsOf(field, chunks) ?? [];
    if (least === undefined) continue;
    minValues.push(`${name}:${least}`);
    maxValues.push(`${name}:${greatest}`);
  }
  const rows = groups.reduce((sum, [chunk]) => sum + chunk.rows, 0);
  return `{"numRecords":${rows},"minValues":{${minValues}},"maxValues":{${maxValues}},"nullCount":{${nullCount}}}`;
}

function boundsOf(field: Field, chunks: readonly ColumnChunkInfo[]): Bounds | undefined {
  const filled = chunks.filter(({ rows, nulls }) => nulls < rows);
  // A chunk has no bounds if it has a NaN or a very long text.
  if (filled.length === 0 || filled.some(({ bounds }) => !bounds)) return undefined;
  const stored = filled.flatMap(({ bounds }) => bounds ?? []);
  const { physical } = parquetType(field);
  if (physical === 'BOOLEAN' || field.logical?.kind === 'binary') return undefined;
  if (physical === 'BYTE_ARRAY') {
    stored.sort(Buffer.compare);
    return textBounds(stored[0], stored[stored.length - 1]);
  }
  const numbers = stored.map((bytes) => readNumber(bytes, physical)).sort((a, b) => (a < b ? -1 : a > b ? 1 : 0));
  const least = numberJson(field, numbers[0], 'floor');
  const greatest = numberJson(field, numbers[numbers.length - 1], 'ceil');
  return least && greatest ? [least, greatest] : undefined;
}

function readNumber(bytes: Buffer, physical: string): number | bigint {
  if (physical === 'INT32') return bytes.readInt32LE();
  if (physical === 'INT64') return bytes.readBigInt64LE();
  if (physical === 'FLOAT') return bytes.readFloatLE();
  return physical === 'DOUBLE' ? bytes.readDoubleLE() : readUnscaled(bytes);
}

function numberJson(field: Field, value: number | bigint, rounding: 'floor' | 'ceil'): string | undefined {
  const { type, logical } = field;
  if (logical?.kind === 'decimal') {
    const text = decimalText(value, logical.scale);
    return isLongDecimal(text) ? undefined : text;
  }
  if (parquetType(field).converted === 'DATE') return `"${isoText(Number(value) * DAY).slice(0, 10)}"`;
  if (type !== 'timestamp') return typeof value === 'bigint' || Number.isFinite(value) ? String(value) : undefined;
  // The protocol has milliseconds.
  const micros = value as bigint;
  const millis = Number(micros / 1000n) + Math[rounding](Number(micros % 1000n) / 1000);
  if (!isInCalendar(millis)) return undefined;
  return `"${isoText(millis).slice(0, logical?.kind === 'timestamp' && logical.isLocal ? -1 : undefined)}"`;
}

/** A long minimum is cut. A long maximum is cut too, and then ends in a character that sorts after all others. */
function textBounds(least: Buffer, greatest: Buffer): Bounds | undefined {
  const [low, high] = [least, greatest].map((bytes) => [...bytes.toString()]);
  if (!Buffer.from(low.join('')).equals(least) || !Buffer.from(high.join('')).equals(greatest)) return undefined;
  if (high[MAX_BOUND_CHARACTERS] === LAST_CHARACTER) return undefined;
  const cut = (characters: readonly string[]): string => characters.slice(0, MAX_BOUND_CHARACTERS).join('');
  return [
    JSON.stringify(cut(low)),
    JSON.stringify(cut(high) + (high.length > MAX_BOUND_CHARACTERS ? LAST_CHARACTER : '')),
  ];
}
