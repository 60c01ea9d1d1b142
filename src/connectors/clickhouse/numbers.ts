import type { Field } from '../../columns/batch.js';
import type { Convert } from './values.js';

const NUMBER = /^-?(\d+)(?:\.\d+)?(?:e([+-]?\d{1,3}))?$/i;
const NO_DIGITS = /^(NaN|-?Infinity)$/;

export const hasDigits = (text: string): boolean => !NO_DIGITS.test(text);

/** The server would wrap a number that is out of range around, in silence. */
function toInteger(field: Field, isSigned: boolean, bits: number): Convert {
  const end = 1n << BigInt(isSigned ? bits - 1 : bits);
  const start = isSigned ? -end : 0n;
  return (text) => {
    // A large double is spelt with an exponent, or with fewer digits than it has.
    const isWhole = field.type === 'double' ? Number.isInteger(Number(text)) : /^-?\d+$/.test(text);
    if (!isWhole) return undefined;
    const value = BigInt(field.type === 'double' ? Number(text) : text);
    return value >= start && value < end ? String(value) : undefined;
  };
}

/** The server would make a number that is too large infinite, in silence. */
function toFloat(field: Field, bits: number): Convert {
  if (field.type === 'double' && bits === 64) return (text) => `"${text}"`;
  const stored = bits === 64 ? Number : (text: string) => Math.fround(Number(text));
  return (text) => (!hasDigits(text) || (NUMBER.test(text) && Number.isFinite(stored(text))) ? `"${text}"` : undefined);
}

/** Digits are counted, since a double cannot tell the largest Decimal from the next number. */
function toDecimal(wholeDigits: number): Convert {
  return (text) => {
    const match = NUMBER.exec(text);
    if (!match) return undefined;
    const [, whole, exponent = '0'] = match;
    return whole.replace(/^0+/, '').length + Number(exponent) <= wholeDigits ? `"${text}"` : undefined;
  };
}

/** Undefined if `type` is no type of number. */
export function numberConverterFor(field: Field, type: string): Convert | undefined {
  const integer = type.match(/^(U?)Int(\d+)$/);
  const float = type.match(/^B?Float(\d+)$/);
  const decimal = type.match(/^Decimal\((\d+), (\d+)\)$/);
  const convert =
    (integer && toInteger(field, integer[1] === '', Number(integer[2]))) ??
    (float && toFloat(field, Number(float[1]))) ??
    (decimal && toDecimal(Number(decimal[1]) - Number(decimal[2])));
  if (!convert) return undefined;
  return field.type === 'boolean' ? (text) => convert(text === 'true' ? '1' : '0') : convert;
}
