import { lazyModule } from '../../base/lazy.js';
import { DAY, timestampOf } from '../../base/time.js';
import { compilePattern } from '../../formats/values/time-compiler.js';
import { formatByPattern, patternReader } from '../../formats/values/time-pattern.js';
import { UNIT_MILLIS, UNIT_MONTHS } from '../syntax/expressions.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import { fitTime, instantOf, parseWallTime, textCast, wallOf } from '../values/casts.js';
import {
  BIGINT,
  DATE,
  DOUBLE,
  INT,
  isIntegral,
  isTime,
  type SqlType,
  STRING,
  TIMESTAMP,
  TIMESTAMP_LTZ,
  typeText,
} from '../values/types.js';
import type { CallBinding, Expression, SqlFunction } from './expression.js';
import { argumentsOf, cast, constant, literalOf, strict, typedArguments } from './expression.js';

const dateFns = lazyModule<typeof import('date-fns/addMonths')>('date-fns/addMonths');
const utc = lazyModule<typeof import('@date-fns/utc/utc')>('@date-fns/utc/utc');

const WALL: SqlType = { kind: 'TIMESTAMP', precision: 6 };
const DEFAULT_PATTERN = 'yyyy-MM-dd HH:mm:ss';
// The letters that mean the same to Java and to date-fns.
const PATTERN = /^(?:[yMdDHhmsSaE]|[^A-Za-z']|'[^']*')*$/;

/** Casts to the wall-clock time in the session's zone. */
function wallTime(call: CallBinding, arg: Expression): Expression {
  if (isTime(arg.type) || arg.type.kind === 'NULL' || arg.type.kind === 'STRING') return cast(arg, WALL, call.zone);
  throw new SqlError(
    arg.at,
    `${call.name} takes a time, and not ${typeText(arg.type)}. TO_TIMESTAMP_LTZ makes one of a number.`,
  );
}

function patternOf(call: CallBinding, arg: Expression | undefined): string {
  const pattern = arg ? String(literalOf(call, arg)) : DEFAULT_PATTERN;
  if (pattern !== '' && pattern.length <= 100 && PATTERN.test(pattern)) return pattern;
  const remedy = 'Its letters may be y, M, d, D, H, h, m, s, S, a and E, and others go in quotes.';
  throw unsupported(arg?.at ?? call.at, 'This pattern', remedy);
}

function formatter(pattern: string): (wall: number) => string {
  if (pattern === DEFAULT_PATTERN)
    return textCast({ kind: 'TIMESTAMP', precision: 0 }, undefined) as (wall: number) => string;
  return (wall) => formatByPattern(Math.floor(wall), pattern);
}

/** Parses the first argument by the pattern in the second, or else as a SQL literal. Null if neither fits. */
function parseTime(call: CallBinding, type: SqlType, finish: (wall: number) => number | bigint | null): Expression {
  const [text, given] = typedArguments(call, [STRING, STRING], 1);
  const pattern = call.args.length > 1 ? patternOf(call, given) : undefined;
  const compiled = pattern === undefined ? undefined : compilePattern(pattern);
  const read = pattern === undefined ? undefined : patternReader(pattern);
  return strict(type, call.at, [text], (value: string) => {
    const time = compiled?.(Buffer.from(value), 0, Buffer.byteLength(value)) ?? read?.(value);
    const wall = time ? timestampOf(time.millis, time.micros) : parseWallTime(value);
    return wall === undefined ? null : finish(wall);
  });
}

const addMonths = (wall: number, months: number): number =>
  dateFns().addMonths(Math.floor(wall), months, { in: utc().utc }).getTime() + (wall - Math.floor(wall));

function addInterval(
  call: CallBinding,
  time: Expression,
  amount: Expression,
  step: number,
  isMonths: boolean,
): Expression {
  const isDays = isMonths || (step * Number(amount.constant ?? 1)) % DAY === 0;
  const type: SqlType = time.type.kind === 'DATE' && !isDays ? { kind: 'TIMESTAMP', precision: 0 } : time.type;
  const zone = type.kind === 'TIMESTAMP_LTZ' ? call.zone : undefined;
  return strict(type, call.at, [time, amount], (value: number, count: number) => {
    const sum = isMonths ? instantOf(addMonths(wallOf(value, zone), step * count), zone) : value + step * count;
    return fitTime(sum, type.kind === 'DATE' ? type : WALL);
  });
}

/** Arithmetic with an interval. Undefined for any other. */
export function timeArithmetic(operator: string, call: CallBinding): Expression | undefined {
  const isInterval = ({ type }: Expression): boolean => type.kind.startsWith('INTERVAL');
  const [a, b] =
    operator !== '-' && call.args.length === 2 && isInterval(call.args[0]) ? call.args.toReversed() : call.args;
  if (!b || !isInterval(b)) return undefined;
  const sign = operator === '-' ? -1 : 1;
  if (operator === '*' && isIntegral(a.type))
    return strict(b.type, call.at, [a, b], (times: bigint | number, amount: number) => Number(times) * amount);
  if (operator !== '+' && operator !== '-') return undefined;
  if (a.type.kind === b.type.kind) return strict(b.type, call.at, [a, b], (x: number, y: number) => x + sign * y);
  return isTime(a.type) ? addInterval(call, a, b, sign, b.type.kind !== 'INTERVAL') : undefined;
}

function unitOf(call: CallBinding, arg: Expression): { size: number; isMonths: boolean } {
  const name = String(arg.constant);
  const size = UNIT_MILLIS.get(name) ?? UNIT_MONTHS.get(name);
  if (!size) throw unsupported(arg.at, `${call.name} with the unit ${name}`);
  return { size, isMonths: UNIT_MONTHS.has(name) };
}

function monthsBetween(from: number, to: number): number {
  if (to < from) return -monthsBetween(to, from);
  const [a, b] = [from, to].map((wall) => 12 * new Date(wall).getUTCFullYear() + new Date(wall).getUTCMonth());
  return b - a - Number(addMonths(from, b - a) > to);
}

function floorTo(call: CallBinding): Expression {
  const [time, unit] = call.args;
  const { size, isMonths } = unitOf(call, unit);
  // Weeks start on a Sunday, and 1 January 1970 was a Thursday.
  const offset = size === 7 * DAY ? 3 * DAY : 0;
  const floor = (wall: number): number => {
    const date = new Date(Math.floor(wall / DAY) * DAY);
    return isMonths
      ? date.setUTCMonth(date.getUTCMonth() - (date.getUTCMonth() % size), 1)
      : offset + Math.floor((wall - offset) / size) * size;
  };
  return cast(strict(WALL, call.at, [wallTime(call, time)], floor), isTime(time.type) ? time.type : WALL, call.zone);
}

const PARTS = new Map(
  Object.entries<(date: Date) => number>({
    YEAR: (date) => date.getUTCFullYear(),
    QUARTER: (date) => Math.floor(date.getUTCMonth() / 3) + 1,
    MONTH: (date) => date.getUTCMonth() + 1,
    DAY: (date) => date.getUTCDate(),
    DOW: (date) => date.getUTCDay() + 1,
    DOY: (date) => Math.floor((date.getTime() - new Date(date).setUTCMonth(0, 1)) / DAY) + 1,
    HOUR: (date) => date.getUTCHours(),
    MINUTE: (date) => date.getUTCMinutes(),
    SECOND: (date) => date.getUTCSeconds(),
  }),
);

function extract(call: CallBinding, part: string, time: Expression): Expression {
  if (part === 'EPOCH')
    return strict(BIGINT, call.at, [isTime(time.type) ? time : wallTime(call, time)], (value: number) =>
      BigInt(Math.floor(value / 1000)),
    );
  const partOf = PARTS.get(part);
  if (!partOf) throw unsupported(call.at, `EXTRACT of ${part}`);
  return strict(BIGINT, call.at, [wallTime(call, time)], (wall: number) => BigInt(partOf(new Date(Math.floor(wall)))));
}

/** The batch's processing time, which is the same in a rerun. */
function now(call: CallBinding): Expression {
  argumentsOf(call, 0);
  return { type: TIMESTAMP_LTZ, at: call.at, bind: (_, clock) => () => clock };
}

function toInstant(call: CallBinding): Expression {
  if (call.args[0]?.type.kind === 'STRING')
    return parseTime(call, TIMESTAMP_LTZ, (wall) => fitTime(instantOf(wall, call.zone), TIMESTAMP_LTZ));
  const [number, digits = constant(INT, 3, call.at)] = typedArguments(call, [DOUBLE, INT], 1);
  const precision = literalOf(call, digits);
  if (precision !== 0 && precision !== 3)
    throw new SqlError(digits.at, 'the precision of TO_TIMESTAMP_LTZ is 0 for seconds, or 3 for milliseconds.');
  // As in Flink, only the years 0 to 9999.
  const fit = (millis: number): number | null =>
    millis >= -62_167_219_200_000 && millis < 253_402_300_800_000 ? Math.trunc(millis) : null;
  return strict(TIMESTAMP_LTZ, call.at, [number], (value: number) => fit(precision === 0 ? value * 1000 : value));
}

function partFunction(part: string): SqlFunction {
  return (call) => extract(call, part, argumentsOf(call, 1)[0]);
}

export const TIMES: Record<string, SqlFunction> = {
  PROCTIME: (call) => ({ ...now(call), clock: 'processing' }),
  NOW: now,
  CURRENT_TIMESTAMP: now,
  CURRENT_ROW_TIMESTAMP: now,
  LOCALTIMESTAMP: (call) => cast(now(call), TIMESTAMP, call.zone),
  CURRENT_DATE: (call) => cast(now(call), DATE, call.zone),
  FROM_UNIXTIME(call) {
    const [seconds, pattern] = typedArguments(call, [BIGINT, STRING], 1);
    const format = formatter(patternOf(call, pattern));
    return strict(STRING, call.at, [seconds], (value: bigint) => {
      const instant = fitTime(1000 * Number(value), TIMESTAMP_LTZ);
      return instant === null ? null : format(wallOf(instant, call.zone));
    });
  },
  UNIX_TIMESTAMP(call) {
    if (call.args.length === 0) return extract(call, 'EPOCH', now(call));
    return parseTime(call, BIGINT, (wall) => BigInt(Math.floor(instantOf(wall, call.zone) / 1000)));
  },
  TO_TIMESTAMP: (call) => parseTime(call, TIMESTAMP, (wall) => fitTime(wall, TIMESTAMP)),
  TO_DATE: (call) => parseTime(call, DATE, (wall) => fitTime(wall, DATE)),
  TO_TIMESTAMP_LTZ: toInstant,
  DATE_FORMAT(call) {
    const [time, pattern] = argumentsOf(call, 2);
    const wall =
      time.type.kind === 'STRING' ? parseTime({ ...call, args: [time] }, WALL, Number) : wallTime(call, time);
    return strict(STRING, call.at, [wall], formatter(patternOf(call, pattern)));
  },
  EXTRACT: (call) => extract(call, String(argumentsOf(call, 2)[0].constant), call.args[1]),
  YEAR: partFunction('YEAR'),
  QUARTER: partFunction('QUARTER'),
  MONTH: partFunction('MONTH'),
  DAYOFMONTH: partFunction('DAY'),
  DAYOFWEEK: partFunction('DOW'),
  DAYOFYEAR: partFunction('DOY'),
  HOUR: partFunction('HOUR'),
  MINUTE: partFunction('MINUTE'),
  SECOND: partFunction('SECOND'),
  'FLOOR TO': floorTo,
  TIMESTAMPADD(call) {
    const [unit, amount, time] = argumentsOf(call, 3);
    const { size, isMonths } = unitOf(call, unit);
    const [count] = typedArguments({ ...call, args: [amount] }, [INT]);
    return addInterval(call, isTime(time.type) ? time : wallTime(call, time), count, size, isMonths);
  },
  TIMESTAMPDIFF(call) {
    const [unit, ...times] = argumentsOf(call, 3);
    const { size, isMonths } = unitOf(call, unit);
    const areInstants = !isMonths && times.every(({ type }) => type.kind === 'TIMESTAMP_LTZ');
    const args = areInstants ? times : times.map((time) => wallTime(call, time));
    const between = isMonths ? monthsBetween : (from: number, to: number) => to - from;
    return strict(INT, call.at, args, (from: number, to: number) => Math.trunc(between(from, to) / size) | 0);
  },
};
