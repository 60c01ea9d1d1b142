import { clock, date, instant } from './format.js';

interface Tick {
  readonly value: number;
  readonly label: string;
}

export interface Axis {
  readonly from: number;
  readonly to: number;
  readonly ticks: readonly Tick[];
}

const SECOND = 1000;
const MINUTE = 60_000;
const HOUR = 3_600_000;
const DAY = 86_400_000;
const TIME_STEPS = [
  ...[1, 10, 100, 250, 500],
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((n) => n * unit)),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
];

function roundStep(minStep: number): number {
  const power = 10 ** Math.floor(Math.log10(minStep));
  return power * ([1, 2, 5].find((factor) => factor * power >= minStep) ?? 10);
}

function multiples(step: number, from: number, to: number): number[] {
  const first = Math.ceil(from / step - 1e-9);
  const length = Math.min(20, Math.floor(to / step + 1e-9) - first + 1);
  return Array.from({ length }, (_, i) => Number(((first + i) * step).toPrecision(15)));
}

/** Widens a range to round numbers. No step is less than `finest`, which is 1 for counts. */
export function numberAxis(low: number, high: number, label: (value: number) => string, finest = 0): Axis {
  const margin = high - low <= Math.abs(low) * 1e-12 ? Math.abs(low) / 100 || 1 : 0;
  const step = roundStep(Math.max(finest, (high + margin) / 4 - (low - margin) / 4));
  const from = Math.max(-Number.MAX_VALUE, Math.floor((low - margin) / step) * step);
  const to = Math.min(Number.MAX_VALUE, Math.ceil((high + margin) / step) * step);
  return { from, to, ticks: multiples(step, from, to).map((value) => ({ value, label: label(value) })) };
}

export function timeAxis(low: number, high: number, maxTicks: number): Axis {
  const margin = (high - low) / 60 || SECOND;
  const from = low - margin;
  const to = high + margin;
  const minStep = (to - from) / maxTicks;
  const step = TIME_STEPS.find((millis) => millis >= minStep) ?? DAY * roundStep(Math.max(1, minStep / DAY));
  const label = (time: number): string => {
    if (time % DAY === 0) return date(time);
    return step < SECOND ? instant(time).split(' ')[1] : clock(time).slice(0, step < MINUTE ? 8 : 5);
  };
  return { from, to, ticks: multiples(step, from, to).map((value) => ({ value, label: label(value) })) };
}
