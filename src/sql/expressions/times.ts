import { lazyModule } from '../../base/lazy.js';
import { DAY, timestampOf } from '../../base/time.js';
import { formatByPattern, patternReader } from '../../formats/values/time-pattern.js';
import { UNIT_MILLIS, UNIT_MONTHS } from '../syntax/expressions.js';
import { SqlFault, unsupported } from '../syntax/tokens.js';
import { fitTime, instantOf, parseWallTime, textCast, wallOf } from '../values/casts.js';
import {
  BIGINT,
  DATE,
  DOUBLE,
  INSTANT,
  INT,
  isTime,
  isWhole,
  type SqlType,
  STRING,
  TIMESTAMP,
  typeText,
} from '../values/types.js';
import {
  argumentsOf,
  cast,
  constant,
  type Expression,
  type Functions,
  literalOf,
  type Site,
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
function wallTime(site: Site, arg: Expression): Expression {
  if (isTime(arg.type) || arg.type.kind === 'NULL' || arg.type.kind === 'STRING') return cast(arg, WALL, site.zone);
  throw new SqlFault(
    arg.at,
    `${site.name} takes a time, and not ${typeText(arg.type)}. TO_TIMESTAMP_LTZ makes one of a number.`,
  );
}

function patternOf(site: Site, arg: Expression | undefined): string {
  const pattern = arg ? String(literalOf(site, arg)) : USUAL_FORMAT;
  if (pattern === '' || pattern.length > 100 || !PATTERN.test(pattern))
    throw unsupported(
      arg?.at ?? site.at,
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
function parsed(site: Site, type: SqlType, finish: (wall: number) => number | bigint | null): Expression {
  const [text, given] = typedArguments(site, [STRING, STRING], 1);
  const read = site.args.length > 1 ? patternReader(patternOf(site, given)) : undefined;
  return strict(type, site.at, [text], (value: string) => {
    const time = read?.(value);
    const wall = time ? timestampOf(time.millis, time.micros) : parseWallTime(value);
    return wall === undefined ? null : finish(wall);
  });
}

const addMonths = (wall: number, months: number): number =>
  adding().addMonths(Math.floor(wall), months, { in: utc().utc }).getTime() + (wall - Math.floor(wall));

function shifted(site: Site, time: Expression, amount: Expression, step: number, isMonths: boolean): Expression {
  const isDays = isMonths || (step * Number(amount.constant ?? 1)) % DAY === 0;
  const type: SqlType = time.type.kind === 'DATE' && !isDays ? { kind: 'TIMESTAMP', precision: 0 } : time.type;
  const zone = type.kind === 'TIMESTAMP_LTZ' ? site.zone : undefined;
  return strict(type, site.at, [time, amount], (value: number, count: number) =>
    fitTime(
      isMonths ? instantOf(addMonths(wallOf(value, zone), step * count), zone) : value + step * count,
      type.kind === 'DATE' ? type : WALL,
    ),
  );
}

/** Undefined unless an interval takes part. */
export function timeArithmetic(operator: string, site: Site): Expression | undefined {
  const isInterval = ({ type }: Expression): boolean => type.kind.startsWith('INTERVAL');
  const [a, b] =
    operator !== '-' && site.args.length === 2 && isInterval(site.args[0]) ? site.args.toReversed() : site.args;
  if (!b || !isInterval(b)) return undefined;
  const sign = operator === '-' ? -1 : 1;
  if (operator === '*' && isWhole(a.type))
    return strict(b.type, site.at, [a, b], (times: bigint | number, amount: number) => Number(times) * amount);
  if (operator !== '+' && operator !== '-') return undefined;
  if (a.type.kind === b.type.kind) return strict(b.type, site.at, [a, b], (x: number, y: number) => x + sign * y);
  return isTime(a.type) ? shifted(site, a, b, sign, b.type.kind !== 'INTERVAL') : undefined;
}

function unitOf(site: Site, arg: Expression): { size: number; isMonths: boolean } {
  const name = String(arg.constant);
  const size = UNIT_MILLIS.get(name) ?? UNIT_MONTHS.get(name);
  if (!size) throw unsupported(arg.at, `${site.name} with the unit ${name}`);
  return { size, isMonths: UNIT_MONTHS.has(name) };
}

function monthsBetween(from: number, to: number): number {
  if (to < from) return -monthsBetween(to, from);
  const [a, b] = [from, to].map((wall) => 12 * new Date(wall).getUTCFullYear() + new Date(wall).getUTCMonth());
  return b - a - Number(addMonths(from, b - a) > to);
}

function floorTo(site: Site): Expression {
  const [time, unit] = site.args;
  const { size, isMonths } = unitOf(site, unit);
  // Weeks start on a Sunday, and 1970 did on a Thursday.
  const origin = size === 7 * DAY ? 3 * DAY : 0;
  const floor = (wall: number): number => {
    const date = new Date(Math.floor(wall / DAY) * DAY);
    return isMonths
      ? date.setUTCMonth(date.getUTCMonth() - (date.getUTCMonth() % size), 1)
      : origin + Math.floor((wall - origin) / size) * size;
  };
  return cast(strict(WALL, site.at, [wallTime(site, time)], floor), isTime(time.type) ? time.type : WALL, site.zone);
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

function extract(site: Site, part: string, time: Expression): Expression {
  if (part === 'EPOCH')
    return strict(BIGINT, site.at, [isTime(time.type) ? time : wallTime(site, time)], (value: number) =>
      BigInt(Math.floor(value / 1000)),
    );
  const partOf = PARTS.get(part);
  if (!partOf) throw unsupported(site.at, `EXTRACT of ${part}`);
  return strict(BIGINT, site.at, [wallTime(site, time)], (wall: number) => BigInt(partOf(new Date(Math.floor(wall)))));
}

/** The batch's clock, which a rerun repeats. */
function now(site: Site): Expression {
  argumentsOf(site, 0);
  return { type: INSTANT, at: site.at, bind: (_, clock) => () => clock };
}

function toInstant(site: Site): Expression {
  if (site.args[0]?.type.kind === 'STRING')
    return parsed(site, INSTANT, (wall) => fitTime(instantOf(wall, site.zone), INSTANT));
  const [number, digits = constant(INT, 3, site.at)] = typedArguments(site, [DOUBLE, INT], 1);
  const precision = literalOf(site, digits);
  if (precision !== 0 && precision !== 3)
    throw new SqlFault(digits.at, 'the precision of TO_TIMESTAMP_LTZ is 0 for seconds, or 3 for milliseconds.');
  // As in Flink, only the years 0 to 9999.
  const fit = (millis: number): number | null =>
    millis >= -62_167_219_200_000 && millis < 253_402_300_800_000 ? Math.trunc(millis) : null;
  return strict(INSTANT, site.at, [number], (value: number) => fit(precision === 0 ? value * 1000 : value));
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
  PROCTIME: (site) => ({ ...now(site), clock: 'processing' }),
  NOW: now,
  CURRENT_TIMESTAMP: now,
  CURRENT_ROW_TIMESTAMP: now,
  LOCALTIMESTAMP: (site) => cast(now(site), TIMESTAMP, site.zone),
  CURRENT_DATE: (site) => cast(now(site), DATE, site.zone),
  FROM_UNIXTIME(site) {
    const [seconds, pattern] = typedArguments(site, [BIGINT, STRING], 1);
    const format = formatter(patternOf(site, pattern));
    return strict(STRING, site.at, [seconds], (value: bigint) => {
      const instant = fitTime(1000 * Number(value), INSTANT);
      return instant === null ? null : format(wallOf(instant, site.zone));
    });
  },
  UNIX_TIMESTAMP(site) {
    if (site.args.length === 0) return extract(site, 'EPOCH', now(site));
    return parsed(site, BIGINT, (wall) => BigInt(Math.floor(instantOf(wall, site.zone) / 1000)));
  },
  TO_TIMESTAMP: (site) => parsed(site, TIMESTAMP, (wall) => fitTime(wall, TIMESTAMP)),
  TO_DATE: (site) => parsed(site, DATE, (wall) => fitTime(wall, DATE)),
  TO_TIMESTAMP_LTZ: toInstant,
  DATE_FORMAT(site) {
    const [time, pattern] = argumentsOf(site, 2);
    const wall = time.type.kind === 'STRING' ? parsed({ ...site, args: [time] }, WALL, Number) : wallTime(site, time);
    return strict(STRING, site.at, [wall], formatter(patternOf(site, pattern)));
  },
  EXTRACT: (site) => extract(site, String(argumentsOf(site, 2)[0].constant), site.args[1]),
  ...Object.fromEntries(
    Object.entries(PART_FUNCTIONS).map(([name, part]) => [
      name,
      (site: Site) => extract(site, part, argumentsOf(site, 1)[0]),
    ]),
  ),
  'FLOOR TO': floorTo,
  TIMESTAMPADD(site) {
    const [unit, amount, time] = argumentsOf(site, 3);
    const { size, isMonths } = unitOf(site, unit);
    const [count] = typedArguments({ ...site, args: [amount] }, [INT]);
    return shifted(site, isTime(time.type) ? time : wallTime(site, time), count, size, isMonths);
  },
  TIMESTAMPDIFF(site) {
    const [unit, ...times] = argumentsOf(site, 3);
    const { size, isMonths } = unitOf(site, unit);
    const args =
      times.every(({ type }) => type.kind === 'TIMESTAMP_LTZ') && !isMonths
        ? times
        : times.map((time) => wallTime(site, time));
    return strict(
      INT,
      site.at,
      args,
      (from: number, to: number) => Math.trunc((isMonths ? monthsBetween(from, to) : to - from) / size) | 0,
    );
  },
};
