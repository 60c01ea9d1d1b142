import { MillraceError } from './errors.js';
import { describe } from './text.js';

const UNITS = [
  [1, ['ms', 'millisecond', 'milliseconds']],
  [1000, ['s', 'sec', 'secs', 'second', 'seconds']],
  [60_000, ['m', 'min', 'mins', 'minute', 'minutes']],
  [3_600_000, ['h', 'hour', 'hours']],
  [86_400_000, ['d', 'day', 'days']],
  [604_800_000, ['w', 'week', 'weeks']],
] as const;

type Unit = (typeof UNITS)[number][1][number];

/** Milliseconds, or text such as `'5 seconds'` or `'10m'`. */
export type Duration = number | `${number}${Unit}` | `${number} ${Unit}`;

/** `option` names the setting in the error. */
export function parseDuration(duration: unknown, option: string): number {
  const millis = typeof duration === 'string' ? millisOf(duration) : duration;
  if (typeof millis === 'number' && Number.isFinite(millis) && millis >= 0) return millis;
  throw new MillraceError(
    'INVALID_OPTION',
    `${option} is ${describe(duration)}, which is no duration. Write one like '500ms', '5 seconds', '10m', '1h' or '2 days'.`,
  );
}

function millisOf(text: string): number | undefined {
  const [, amount, unit] = /^(\d+(?:\.\d+)?|\.\d+) ?([a-z]+)$/.exec(text.trim()) ?? [];
  const size = UNITS.find(([, names]) => names.some((name) => name === unit))?.[0];
  return size && Math.round(Number(amount) * size * 1000) / 1000;
}
