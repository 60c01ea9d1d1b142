import { suggest } from '../../base/names.js';
import { MAX_PRECISION } from '../../columns/logical-types.js';
import type { Zone } from '../../formats/values/zone.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { SqlCall, SqlNode } from '../syntax/tree.js';
import { wrapInteger } from '../values/casts.js';
import { BIGINT, BOOLEAN, DOUBLE, INT, type SqlType, STRING, typeText } from '../values/types.js';
import { digestOfCall } from './digest.js';
import {
  argumentsOf,
  type CallBinding,
  cast,
  combine,
  constant,
  type Expression,
  type SqlFunction,
} from './expression.js';
import { LOGIC } from './logic.js';
import { NUMBERS } from './numbers.js';
import { STRINGS } from './strings.js';
import { TIMES } from './times.js';

export const AGGREGATES = ['COUNT', 'SUM', 'AVG', 'MIN', 'MAX'];

const FUNCTIONS = new Map(Object.entries({ ...LOGIC, ...NUMBERS, ...STRINGS, ...TIMES }));

export interface Scope {
  readonly zone: Zone | undefined;
  /** The expression of a column, or of another node that an earlier step has computed, such as an aggregate. */
  resolve(node: SqlNode): Expression | undefined;
}

export function compile(node: SqlNode, scope: Scope): Expression {
  const resolved = scope.resolve(node);
  if (resolved) return { ...resolved, at: node.at };
  const { at } = node;
  switch (node.kind) {
    case 'call':
      return compileCall(node, scope);
    case 'number':
      return { ...numberLiteral(node.text, at), digest: node.text };
    case 'string':
      return constant(STRING, node.text, at);
    case 'constant':
      return constant(node.value === null ? { kind: 'NULL' } : BOOLEAN, node.value, at);
    case 'interval':
      return constant({ kind: node.unit === 'millis' ? 'INTERVAL' : 'INTERVAL OF MONTHS' }, node.amount, at);
    case 'column':
      throw new SqlError(at, 'there is no table here, and so no column. Text goes in single quotes.');
  }
}

/** The outermost calls in an expression that pass `isFound`. */
export function findCalls(node: SqlNode, isFound: (call: SqlCall) => boolean): SqlCall[] {
  if (node.kind !== 'call') return [];
  return isFound(node) ? [node] : node.args.flatMap((arg) => findCalls(arg, isFound));
}

function compileCall(node: SqlCall, scope: Scope): Expression {
  const { name, at, type } = node;
  if (node.over)
    throw unsupported(at, `${name} with OVER, in this place,`, 'ROW_NUMBER and LAG go in the list of a SELECT.');
  if (AGGREGATES.includes(name))
    throw unsupported(at, `${name}, in this place,`, 'It goes in the list of a SELECT that is grouped by a window.');
  const make = FUNCTIONS.get(name);
  if (!make && !type) throw unsupported(at, `The function ${name}`, suggest(name, [...FUNCTIONS.keys()]).trim());
  const call: CallBinding = { name, at, zone: scope.zone, args: node.args.map((arg) => compile(arg, scope)) };
  const result = type ? compileCast(call, type) : (make as SqlFunction)(call);
  if (result.field !== undefined || result.constant !== undefined || call.args.includes(result)) return result;
  const mayBeZoned =
    Object.hasOwn(TIMES, name) || [result, ...call.args].some(({ type }) => type.kind === 'TIMESTAMP_LTZ');
  const zone = mayBeZoned && result.clock !== 'processing' && scope.zone;
  const digest = digestOfCall(name, call.args, !!type && `AS ${typeText(type)}`, !!zone && `IN ${zone.name}`);
  return { ...result, digest };
}

function compileCast(call: CallBinding, type: SqlType): Expression {
  const { name, at, zone } = call;
  const [from] = argumentsOf(call, 1);
  const result = cast(from, type, zone, at);
  if (name === 'CAST') return result;
  return combine(type, at, [result], ([read]) => (row) => {
    try {
      return read(row);
    } catch (error) {
      if (error instanceof SqlError && error.at === at) return null;
      throw error;
    }
  });
}

function numberLiteral(text: string, at: number): Expression {
  if (/e/i.test(text)) return constant(DOUBLE, Number(text), at);
  const [whole, fraction] = text.split('.');
  const precision = Math.max(1, whole.replace(/^-?0*(?=\d)|^-/, '').length + (fraction ?? '').length);
  if (precision > MAX_PRECISION)
    throw new SqlError(at, `this number has more than ${MAX_PRECISION} digits. With e0 after it, it is a DOUBLE.`);
  const digits = BigInt(whole + (fraction ?? ''));
  const integerTypes = fraction === undefined ? [INT, BIGINT] : [];
  const type = integerTypes.find((candidate) => BigInt(wrapInteger(candidate, digits)) === digits);
  if (type) return constant(type, wrapInteger(type, digits), at);
  return constant({ kind: 'DECIMAL', precision, scale: fraction?.length ?? 0 }, digits, at);
}
