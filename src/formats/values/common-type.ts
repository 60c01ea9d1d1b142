import { sameJson } from '../../base/json.js';
import type { ValueType } from '../../columns/batch.js';
import type { DecimalType, LogicalType } from '../../columns/logical-types.js';

type Typed = Partial<ValueType>;

const UNITS = ['day', 's', 'ms', 'us', 'ns'];
const WHOLE: DecimalType = { kind: 'decimal', precision: 19, scale: 0 };

/** The type that holds the values of a field in two files. Either file may declare no type. */
export function commonType(a: Typed, b: Typed): Typed {
  if (!a.type || !b.type) return a.type ? { type: a.type, logical: a.logical } : { type: b.type, logical: b.logical };
  if (a.type === b.type) return { type: a.type, logical: commonLogical(a.logical, b.logical) };
  const [x, y] = [a, b].map(({ type, logical }) => (type === 'int' || type === 'bigint' ? WHOLE : logical));
  if (x === y && x === WHOLE) return { type: 'bigint', logical: undefined };
  if (x?.kind === 'decimal' && y?.kind === 'decimal') return { type: 'string', logical: commonLogical(x, y) };
  const fitsDouble = (logical: LogicalType | undefined): boolean =>
    logical === WHOLE || (logical?.kind === 'decimal' && logical.precision <= 15);
  const isDouble = (a.type === 'double' && fitsDouble(y)) || (b.type === 'double' && fitsDouble(x));
  return { type: isDouble ? 'double' : 'string', logical: undefined };
}

function finer<T extends { readonly unit: string }>(a: T, b: T): T {
  return UNITS.indexOf(a.unit) < UNITS.indexOf(b.unit) ? b : a;
}

function commonLogical(a: LogicalType | undefined, b: LogicalType | undefined): LogicalType | undefined {
  if (!a || !b || sameJson(a, b)) return a && b;
  if (a.kind === 'decimal' && b.kind === 'decimal') {
    const scale = Math.max(a.scale, b.scale);
    return { kind: 'decimal', precision: scale + Math.max(a.precision - a.scale, b.precision - b.scale), scale };
  }
  if (a.kind === 'duration' && b.kind === 'duration') return finer(a, b);
  if ('isLocal' in a && 'isLocal' in b) return { ...finer(a, b), isLocal: a.isLocal && b.isLocal };
  return a.kind === 'binary' && b.kind === 'binary' ? { kind: 'binary' } : undefined;
}
