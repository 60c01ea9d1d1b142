import type { DecimalType } from './types.js';

const DECIMAL = /^([+-]?)(?=\.?\d)(\d{0,400})(?:\.(\d{0,400}))?(?:e([+-]?\d{1,3}))?$/i;

export const tenTo = (power: number): bigint => 10n ** BigInt(power);

/** Rounds a half away from zero. */
export function divideRounding(a: bigint, b: bigint): bigint {
  const size = a < 0n ? -a : a;
  const by = b < 0n ? -b : b;
  return (a < 0n === b < 0n ? 1n : -1n) * ((2n * size + by) / (2n * by));
}

/** Rescales unscaled digits from `scale` to `type`. Null if the value is too large, as in Flink. */
export function toDecimal(digits: bigint, scale: number, type: DecimalType): bigint | null {
  const scaled =
    scale > type.scale ? divideRounding(digits, tenTo(scale - type.scale)) : digits * tenTo(type.scale - scale);
  return (scaled < 0n ? -scaled : scaled) < tenTo(type.precision) ? scaled : null;
}

/** Undefined for text that is no number, and null for a number that is too large. */
export function parseDecimal(text: string, type: DecimalType): bigint | null | undefined {
  const [, sign, whole, fraction = '', exponent = 0] = DECIMAL.exec(text) ?? [];
  return sign === undefined
    ? undefined
    : toDecimal(BigInt(sign + whole + fraction), fraction.length - Number(exponent), type);
}
