import { lazyModule } from '../../base/lazy.js';
import { DAY, timestampOf } from '../../base/time.js';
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
import {
  argumentsOf,
  type CallBinding,
  cast,
  constant,
  type Expression,
  type Functions,
  literalOf,
  strict,
  typedArguments,
} from './expression.js';

const adding = lazyModule<typeof import('date-fns/addMonths')>('date-fns/addMonths');
const utc = lazyModule<typeof import('@date-fns/utc/utc')>('@date-fns/utc/utc');

const WALL: SqlType = { kind: 'TIMESTAMP', precision: 6 };
const USUAL_FORMAT = 'yyyy-MM-dd HH:mm:ss';
// The letters that mean the same to Java and to date-fns.
const PATTERN = /^(?:[yMdDHhmsSaE]|[^A-Za-z']|'[^']*')*$/;

/** As a clock in the session's zone shows it. */
function wallTime(call: CallBinding, arg: Expression): Expression {
  if (isTime(arg.type) || arg.type.kind === 'NULL' || arg.type.kind === 'STRING') return cast(arg, WALL, call.zone);
  throw new SqlError(
    arg.at,
    `${call.name} takes a time, and not ${typeText(arg.type)}. TO_TIMESTAMP_LTZ makes one of a number.`,
  );
}

function patternOf(call: CallBinding, arg: Expression | undefined): string {
  const pattern = arg ? String(literalOf(call, arg)) : USUAL_FORMAT;
  if (pattern === '' || pattern.length > 100 || !PATTERN.test(pattern))
    throw unsupported(
      arg?.at ?? call.at,
      'This pattern',
      'Its letters may be y, M, d, D, H, h, m, s, S, a and E, and others go in quotes.',
    );
  return pattern;
}

function formatter(pattern: string): (wall: number) => string {
  if (pattern === USUAL_FORMAT)
    return textCast({ kind: 'TIMESTAMP', precision: 0 }, undefined) as (wall: number) => string;
  return (wall) => formatByPattern(Math.floor(wall), pattern);
}

/** Reads the first argument by the pattern in the second, or else as SQL writes it. What fits neither is null. */
function parsed(call: CallBinding, type: SqlType, finish: (wall: number) => number | bigint | null): Expression {
  const [text, given] = typedArguments(call, [STRING, STRING], 1);
  const read = call.args.length > 1 ? patternReader(patternOf(call, given)) : undefined;
  return strict(type, call.at, [text], (value: string) => {
    const time = read?.(value);
    const wall = time ? timestampOf(time.millis, time.micros) : parseWallTime(value);
    return wall === undefined ? null : finish(wall);
  });
}

const addMonths = (wall: number, months: number): number =>
  adding().addMonths(Math.floor(wall), months, { in: utc().utc }).getTime() + (wall - Math.floor(wall));

function shifted(call: CallBinding, time: Expression, amount: Expression, step: number, isMonths: boolean): Expression {
  const isDays = isMonths || (step * Number(amount.constant ?? 1)) % DAY === 0;
  const type: SqlType = time.type.kind === 'DATE' && !isDays ? { kind: 'TIMESTAMP', precision: 0 } : time.type;
  const zone = type.kind === 'TIMESTAMP_LTZ' ? call.zone : undefined;
  return strict(type, call.at, [time, amount], (value: number, count: number) =>
    fitTime(
      isMonths ? instantOf(addMonths(wallOf(value, zone), step * count), zone) : value + step * count,
      type.kind === 'DATE' ? type : WALL,
    ),
  );
}

/** Undefined unless an interval takes part. */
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
  return isTime(a.type) ? shifted(call, a, b, sign, b.type.kind !== 'INTERVAL') : undefined;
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
  // Weeks start on a Sunday, and 1970 did on a Thursday.
  const origin = size === 7 * DAY ? 3 * DAY : 0;
  const floor = (wall: number): number => {
    const date = new Date(Math.floor(wall / DAY) * DAY);
    return isMonths
      ? date.setUTCMonth(date.getUTCMonth() - (date.getUTCMonth() % size), 1)
      : origin + Math.floor((wall - origin) / size) * size;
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

/** The batch's clock, which a rerun repeats. */
function now(call: CallBinding): Expression {
  argumentsOf(call, 0);
  return { type: TIMESTAMP_LTZ, at: call.at, bind: (_, clock) => () => clock };
}

function toInstant(call: CallBinding): Expression {
  if (call.args[0]?.type.kind === 'STRING')
    return parsed(call, TIMESTAMP_LTZ, (wall) => fitTime(instantOf(wall, call.zone), TIMESTAMP_LTZ));
  const [number, digits = constant(INT, 3, call.at)] = typedArguments(call, [DOUBLE, INT], 1);
  const precision = literalOf(call, digits);
  if (precision !== 0 && precision !== 3)
    throw new SqlError(digits.at, 'the precision of TO_TIMESTAMP_LTZ is 0 for seconds, or 3 for milliseconds.');
  // As in Flink, only the years 0 to 9999.
  const fit = (millis: number): number | null =>
    millis >= -62_167_219_200_000 && millis < 253_402_300_800_000 ? Math.trunc(millis) : null;
  return strict(TIMESTAMP_LTZ, call.at, [number], (value: number) => fit(precision === 0 ? value * 1000 : value));
}

const PART_FUNCTIONS = {
  YEAR: 'YEAR',
  QUARTER: 'QUARTER',
  MONTH: 'MONTH',
  DAYOFMONTH: 'DAY',
  DAYOFWEEK: 'DOW',
  DAYOFYEAR: 'DOY',
  HOUR: 'HOUR',
  MINUTE: 'MINUTE',
  SECOND: 'SECOND',
};

export const TIMES: Functions = {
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
    return parsed(call, BIGINT, (wall) => BigInt(Math.floor(instantOf(wall, call.zone) / 1000)));
  },
  TO_TIMESTAMP: (call) => parsed(call, TIMESTAMP, (wall) => fitTime(wall, TIMESTAMP)),
  TO_DATE: (call) => parsed(call, DATE, (wall) => fitTime(wall, DATE)),
  TO_TIMESTAMP_LTZ: toInstant,
  DATE_FORMAT(call) {
    const [time, pattern] = argumentsOf(call, 2);
    const wall = time.type.kind === 'STRING' ? parsed({ ...call, args: [time] }, WALL, Number) : wallTime(call, time);
    return strict(STRING, call.at, [wall], formatter(patternOf(call, pattern)));
  },
  EXTRACT: (call) => extract(call, String(argumentsOf(call, 2)[0].constant), call.args[1]),
  ...Object.fromEntries(
    Object.entries(PART_FUNCTIONS).map(([name, part]) => [
      name,
      (call: CallBinding) => extract(call, part, argumentsOf(call, 1)[0]),
    ]),
  ),
  'FLOOR TO': floorTo,
  TIMESTAMPADD(call) {
    const [unit, amount, time] = argumentsOf(call, 3);
    const { size, isMonths } = unitOf(call, unit);
    const [count] = typedArguments({ ...call, args: [amount] }, [INT]);
    return shifted(call, isTime(time.type) ? time : wallTime(call, time), count, size, isMonths);
  },
  TIMESTAMPDIFF(call) {
    const [unit, ...times] = argumentsOf(call, 3);
    const { size, isMonths } = unitOf(call, unit);
    const args =
      times.every(({ type }) => type.kind === 'TIMESTAMP_LTZ') && !isMonths
        ? times
        : times.map((time) => wallTime(call, time));
    return strict(
      INT,
      call.at,
      args,
      (from: number, to: number) => Math.trunc((isMonths ? monthsBetween(from, to) : to - from) / size) | 0,
    );
  },
};
