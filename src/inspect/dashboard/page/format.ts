export const NONE = '–';

const exactly = new Intl.NumberFormat('en');
const briefly = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });
const threeDigits = (value: number): number => Number(value.toPrecision(3));

export const count = (value: number): string => exactly.format(value);
export const short = (value: number): string => briefly.format(value);
/** A count, which is exact for as long as it fits in a tile. */
export const figure = (value: number): string => (value < 1e7 ? count(Math.round(value)) : short(value));
export const plural = (value: number, noun: string, nouns = `${noun}s`): string =>
  `${figure(value)} ${value === 1 ? noun : nouns}`;

export function percent(part: number, whole: number): string {
  if (whole === 0) return NONE;
  // Rounding must not turn a few rows into none, or most into all.
  const share = (100 * part) / whole;
  if (part > 0 && share < 0.1) return '<0.1%';
  return part < whole && share > 99.9 ? '>99.9%' : `${share.toFixed(1)}%`;
}

export function bytes(size: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, threeDigits(size))) / 3));
  return `${threeDigits(size / 1000 ** power)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

export function duration(millis: number): string {
  if (millis < 1000) return `${millis < 10 ? Number(millis.toFixed(1)) : Math.round(millis)} ms`;
  if (millis < 60_000) return `${Number((millis / 1000).toFixed(millis < 10_000 ? 1 : 0))} s`;
  const [seconds, minutes, hours, days] = [1e3, 60e3, 3600e3, 86_400e3].map((unit) => Math.floor(millis / unit));
  const pair = (large: string, small: number, unit: string): string => (small ? `${large} ${small} ${unit}` : large);
  if (hours === 0) return pair(`${minutes} min`, seconds % 60, 's');
  if (days === 0) return pair(`${hours} h`, minutes % 60, 'min');
  return pair(`${count(days)} d`, days < 10 ? hours % 24 : 0, 'h');
}

// Times are in UTC, as they are in the rows, the messages and the output.
const iso = (time: number): string[] => new Date(Math.max(-8.64e15, Math.min(8.64e15, time))).toISOString().split('T');
export const date = (time: number): string => iso(time)[0];
export const clock = (time: number): string => iso(time)[1].slice(0, 8);
export const instant = (time: number): string =>
  iso(time)
    .join(' ')
    .replace(/(\.000)?Z$/, '');
