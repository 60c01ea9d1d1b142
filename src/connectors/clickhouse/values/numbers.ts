import { decimalText } from '../../../base/decimals.js';
import type { FieldType } from '../../../columns/batch.js';
import { canonicalDecimal } from '../../../columns/logical-types.js';
import { hasDigits, NUMBER, showsAs, wholeOf } from '../../exact-values.js';
import type { Features } from '../features.js';
import type { ColumnType, Converter } from './types.js';

/** The server would wrap a number that is out of range around. */
function toInteger(from: FieldType, isSigned: boolean, bits: number): Converter {
  const end = 1n << BigInt(isSigned ? bits - 1 : bits);
  const start = isSigned ? -end : 0n;
  return (text) => {
    const value = wholeOf(text, from);
    return value !== undefined && value >= start && value < end ? String(value) : undefined;
  };
}

/** Spells 19 digits and no exponent, so close to the value that a parser which rounds at each step still gets it. */
function longSpelling(value: number): string {
  const [mantissa, exponent] = value.toExponential(18).split('e');
  const scale = 18 - Number(exponent);
  return decimalText(BigInt(mantissa.replace('.', '')) * 10n ** BigInt(Math.max(0, -scale)), Math.max(0, scale));
}

/** The server would round a number, and make one that is too large infinite. */
function toFloat(from: FieldType, bits: number, { parsesExactly }: Features): Converter {
  if (from === 'double' && bits === 64 && parsesExactly) return (text) => `"${text}"`;
  const single = new Float32Array(1);
  const word = new Uint32Array(single.buffer);
  // Most numbers have no more digits than the type always keeps.
  const short =
    parsesExactly && bits > 16 ? new RegExp(`^-?(?=.{1,${bits === 64 ? 15 : 6}}$)\\d+(\\.\\d+)?$`) : undefined;
  return (text) => {
    if (short?.test(text) || !hasDigits(text)) return `"${text}"`;
    if (!NUMBER.test(text)) return undefined;
    single[0] = Number(text);
    const stored = bits === 64 ? Number(text) : single[0];
    // A BFloat16 is the upper half of a Float32, and is shown as one.
    if (!showsAs(stored, text) || (bits === 16 && word[0] % 2 ** 16 !== 0)) return undefined;
    if (parsesExactly || stored === 0) return `"${text}"`;
    // An older server takes the very smallest for 0.
    return Math.abs(stored) < 1e-300 ? undefined : `"${longSpelling(stored)}"`;
  };
}

/** The server would cut off the digits beyond the scale. */
function toDecimal(precision: number, scale: number): Converter {
  const type = { kind: 'decimal', precision, scale } as const;
  // Most numbers plainly fit.
  const plain = new RegExp(`^-?(?=\\d)\\d{0,${precision - scale}}(\\.(?=\\d)\\d{0,${scale}})?$`);
  return (text) => {
    const exact = plain.test(text) ? text : canonicalDecimal(text, type);
    return exact && `"${exact}"`;
  };
}

export const isNumberType = ({ name }: ColumnType): boolean => /^(U?Int\d+|B?Float\d+|Decimal)$/.test(name);

export function toNumber(from: FieldType, type: ColumnType, features: Features): Converter {
  if (from === 'boolean') {
    const convert = toNumber('int', type, features);
    return (text) => convert(text === 'true' ? '1' : '0');
  }
  const { name, args } = type;
  if (name === 'Decimal') return toDecimal(Number(args[0]), Number(args[1]));
  const bits = Number(name.replace(/\D/g, ''));
  return name.includes('Int') ? toInteger(from, name[0] === 'I', bits) : toFloat(from, bits, features);
}
