import { sameJson } from '../../base/json.js';
import type { FieldType, ValueType } from '../../columns/batch.js';
import type { DecimalType, LogicalType } from '../../columns/logical-types.js';

export const EMPTY_PROFILE = {
  /** Records that have the field, even as null. */
  present: 0,
  /** Cells that hold a value. */
  total: 0,
  numbers: 0,
  /** Numbers that may be meant as text: in a JSON string, or like 118,118,118. */
  doubtful: 0,
  fractions: 0,
  /** Whole numbers that only 64 bits hold. */
  long: 0,
  /** Digits that no number holds exactly: too many, or with a leading zero. */
  codes: 0,
  /** Whole numbers that could be dates, like 20240131. */
  compact: 0,
  /** Numbers that could be a spreadsheet's days. `fineDays` counts those with too many decimals for seconds. */
  days: 0,
  fineDays: 0,
  /** Numbers in text that are more than a sign and digits. */
  spelt: 0,
  /** Words such as "offline", which stand for a missing value. */
  placeholders: 0,
  /** The first hundred or so other words. `measures` counts those that are numbers with a unit. */
  words: 0,
  measures: 0,
  /** Chunks in which the field is `LOOSE` text, as in CSV. */
  loose: 0,
  booleans: 0,
  nested: 0,
};

/** Counts of what the cells of a field hold, from which its type is inferred. */
export type Profile = typeof EMPTY_PROFILE & {
  /** The type that the file itself declares. */
  type?: FieldType;
  logical?: LogicalType;
  /** The first value. */
  example?: string;
};

type Typed = Partial<ValueType>;

const UNITS = ['day', 's', 'ms', 'us', 'ns'];
const WHOLE: DecimalType = { kind: 'decimal', precision: 19, scale: 0 };

/** Profiles by field name. */
export type Profiles = Map<string, Profile>;

export function mergeProfiles(a: Profile, b: Profile): Profile {
  const merged = { ...a, example: a.example ?? b.example, ...commonType(a, b) };
  for (const name of Object.keys(EMPTY_PROFILE) as (keyof typeof EMPTY_PROFILE)[]) merged[name] += b[name];
  return merged;
}

/** `measure` is a value column that must be numeric. */
export type ColumnRole = 'key' | 'value' | 'measure' | 'other';

/** Picks the narrowest type that loses nothing. Values that do not fit are kept beside the column, as words. */
export function inferType(profile: Profile, role: ColumnRole): FieldType {
  const { numbers, doubtful, fractions, long, codes, spelt, placeholders, booleans, nested } = profile;
  if (profile.logical?.kind === 'decimal') return 'string';
  if (profile.type) return role === 'measure' && profile.type === 'string' ? 'double' : profile.type;
  const total = profile.total - placeholders;
  // A sensor may be offline when its first batch is read.
  if (role === 'value' && total === 0 && placeholders > 0) return 'double';
  const isCompared = role === 'value' || role === 'measure';
  // Only a sample of the words was looked at, so its share of measures is scaled up.
  const measures = ((total - numbers - doubtful - booleans - nested) * profile.measures) / (profile.words || 1);
  const numeric = numbers + (numbers > 0 || isCompared ? doubtful : 0) + (isCompared ? measures : 0);
  const isMostlyNumbers = numeric > 0 && numeric * 2 + Number(role === 'value') > total;
  // As keys, 2.1 and 2.10 differ, so a key column with such spellings stays text.
  const isNumeric = isMostlyNumbers && (codes === 0 || fractions > 0) && (role !== 'key' || spelt === 0);
  if (isNumeric || (role === 'measure' && (numeric > 0 || booleans + nested === 0))) {
    return fractions === 0 && numeric > 0 && (role === 'key' || (long > 0 && measures === 0)) ? 'bigint' : 'double';
  }
  if (booleans * 2 > total) return 'boolean';
  return nested > 0 ? 'json' : 'string';
}

/** How a time column spells dates with digits alone, if it does. See `InputColumn.digits`. */
export function digitDates({ numbers, doubtful, compact, days, fineDays }: Profile): 'compact' | 'days' | undefined {
  const threshold = 0.9 * (numbers + doubtful);
  return compact > threshold ? 'compact' : days > threshold && fineDays > 0 ? 'days' : undefined;
}

/** The type that holds the values of a field in two files. Either file may declare no type. */
function commonType(a: Typed, b: Typed): Typed {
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
