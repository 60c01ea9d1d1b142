import { decimalText } from '../../base/decimals.js';
import { SqlError } from '../syntax/tokens.js';
import { wrapInteger } from '../values/casts.js';
import { divideRounding, parseDecimal, tenTo, toDecimal } from '../values/decimals.js';
import type { DecimalType } from '../values/types.js';
import { asDecimal, DOUBLE, decimalType, INT, isIntegral, isNumber, typeText } from '../values/types.js';
import type { CallBinding, Expression, SqlFunction } from './expression.js';
import { argumentsOf, cast, constant, literalOf, scalar, strict, unify } from './expression.js';
import { timeArithmetic } from './times.js';

type Arithmetic = '+' | '-' | '*' | '/' | '%';

// These functions work for bigints too, and then truncate a quotient.
const OPERATIONS: Record<Arithmetic, (a: number, b: number) => number> = {
  '+': (a, b) => a + b,
  '-': (a, b) => a - b,
  '*': (a, b) => a * b,
  '/': (a, b) => a / b,
  '%': (a, b) => a % b,
};
const exactly = (operator: Arithmetic) => OPERATIONS[operator] as unknown as (a: bigint, b: bigint) => bigint;

function numbersOf(call: CallBinding, min: number, max = min): Expression[] {
  return argumentsOf(call, min, max).map((arg) => {
    if (isNumber(arg.type)) return arg;
    if (arg.type.kind === 'NULL') return cast(arg, INT, undefined);
    throw new SqlError(call.at, `${call.name} takes numbers, and not ${typeText(arg.type)}. CAST it.`);
  });
}

/** Flink's rules for the precision and scale of a result. */
function decimalResult(operator: Arithmetic, a: DecimalType, b: DecimalType): DecimalType {
  const wholeA = a.precision - a.scale;
  const wholeB = b.precision - b.scale;
  const scale = Math.max(a.scale, b.scale);
  if (operator === '*') return decimalType(a.precision + b.precision + 1, a.scale + b.scale);
  if (operator !== '/')
    return decimalType(scale + (operator === '%' ? Math.min(wholeA, wholeB) : Math.max(wholeA, wholeB) + 1), scale);
  const fraction = Math.max(6, a.scale + b.precision + 1);
  return decimalType(wholeA + b.scale + fraction, fraction);
}

function decimalArithmetic(operator: Arithmetic, at: number, args: readonly Expression[]): Expression {
  const [a, b] = args.map(({ type }) => asDecimal(type));
  const type = decimalResult(operator, a, b);
  const scale = Math.max(a.scale, b.scale);
  return strict(type, at, [cast(args[0], a, undefined), cast(args[1], b, undefined)], (x: bigint, y: bigint) => {
    if (operator === '*') return toDecimal(x * y, a.scale + b.scale, type);
    if (operator === '/')
      return toDecimal(divideRounding(x * tenTo(b.scale + type.scale), y * tenTo(a.scale)), type.scale, type);
    return toDecimal(exactly(operator)(x * tenTo(scale - a.scale), y * tenTo(scale - b.scale)), scale, type);
  });
}

function arithmetic(operator: Arithmetic): SqlFunction {
  return (call) => {
    const ofTimes = timeArithmetic(operator, call);
    if (ofTimes) return ofTimes;
    const given = numbersOf(call, 2);
    const args = unify(call, given);
    const [{ type }] = args;
    if (type.kind === 'DECIMAL') return decimalArithmetic(operator, call.at, given);
    const exact = exactly(operator);
    const approx = OPERATIONS[operator];
    const ofIntegers = (a: bigint | number, b: bigint | number) => wrapInteger(type, exact(BigInt(a), BigInt(b)));
    const ofFloats = (a: number, b: number) => Math.fround(approx(a, b));
    return strict(type, call.at, args, isIntegral(type) ? ofIntegers : type.kind === 'FLOAT' ? ofFloats : approx);
  };
}

/** A function that keeps its argument's type. `exact` gets the unscaled digits, and 1 at the same scale. */
function unary(approx: (value: number) => number, exact: (digits: bigint, one: bigint) => bigint): SqlFunction {
  return (call) => {
    const [arg] = numbersOf(call, 1);
    const { type } = arg;
    if (type.kind === 'DECIMAL')
      return strict(type, call.at, [arg], (digits: bigint) => exact(digits, tenTo(type.scale)));
    if (!isIntegral(type)) return strict(type, call.at, [arg], approx);
    return strict(type, call.at, [arg], (value: bigint | number) => wrapInteger(type, exact(BigInt(value), 1n)));
  };
}

function toInteger(approx: (value: number) => number, exact: (digits: bigint, one: bigint) => bigint): SqlFunction {
  return (call) => {
    const result = unary(approx, exact)(call);
    return result.type.kind === 'DECIMAL' ? cast(result, { ...result.type, scale: 0 }, undefined) : result;
  };
}

const floor = (digits: bigint, one: bigint): bigint => digits - (((digits % one) + one) % one);

/** A double is rounded as the decimal that it prints as. */
function round(call: CallBinding): Expression {
  const [arg, given = constant(INT, 0, call.at)] = numbersOf(call, 1, 2);
  const places = Math.max(-400, Math.min(400, Number(literalOf(call, cast(given, INT, undefined)))));
  const { type } = arg;
  const rounded = (digits: bigint, scale: number): bigint =>
    places >= scale ? digits : divideRounding(digits, tenTo(scale - places)) * tenTo(scale - places);
  if (isIntegral(type))
    return strict(type, call.at, [arg], (value: bigint | number) => wrapInteger(type, rounded(BigInt(value), 0)));
  if (type.kind === 'DECIMAL') {
    const scale = Math.max(0, places);
    const result = places >= type.scale ? type : decimalType(1 + type.precision - type.scale + scale, scale);
    return strict(result, call.at, [arg], (digits: bigint) =>
      toDecimal(rounded(digits, type.scale), type.scale, result),
    );
  }
  const wide: DecimalType = { kind: 'DECIMAL', precision: 60, scale: 30 };
  return strict(type, call.at, [arg], (value: number) => {
    const digits = parseDecimal(String(value), wide);
    const result =
      typeof digits === 'bigint' && places < wide.scale
        ? Number(decimalText(rounded(digits, wide.scale), wide.scale))
        : value;
    return type.kind === 'FLOAT' ? Math.fround(result) : result;
  });
}

const ceiling = toInteger(Math.ceil, (digits, one) => -floor(-digits, one));
const negate = unary(
  (value) => -value,
  (digits) => -digits,
);

export const NUMBERS: Record<string, SqlFunction> = {
  '+': arithmetic('+'),
  '-': arithmetic('-'),
  '*': arithmetic('*'),
  '/': arithmetic('/'),
  '%': arithmetic('%'),
  MOD: arithmetic('%'),
  NEGATE: (call) =>
    call.args[0]?.type.kind.startsWith('INTERVAL')
      ? strict(call.args[0].type, call.at, call.args, (amount: number) => -amount)
      : negate(call),
  ABS: unary(Math.abs, (digits) => (digits < 0n ? -digits : digits)),
  SIGN: unary(Math.sign, (digits, one) => BigInt(Math.sign(Number(digits))) * one),
  FLOOR: toInteger(Math.floor, floor),
  CEIL: ceiling,
  CEILING: ceiling,
  ROUND: round,
  POWER: scalar(DOUBLE, [DOUBLE, DOUBLE], Math.pow),
  SQRT: scalar(DOUBLE, [DOUBLE], Math.sqrt),
  EXP: scalar(DOUBLE, [DOUBLE], Math.exp),
  LN: scalar(DOUBLE, [DOUBLE], Math.log),
  LOG10: scalar(DOUBLE, [DOUBLE], Math.log10),
};
