// Converters from JSON text, member by member. JSON.parse would round long numbers before they are checked.

import type { Features } from '../features.js';
import { isNumberType, toNumber } from './numbers.js';
import { quoted, toScalar } from './scalars.js';
import { isDateType } from './times.js';
import { type ColumnType, type Converter, namedMember, parseType, splitMembers } from './types.js';

/** Matches a string, with its colon if it is a member's name, a number, or a bracket. */
const TOKENS = /"[^"\\]*(?:\\.[^"\\]*)*"(\s*:)?|-?\d[\d.e+-]*|[[\]{}]/gi;
const LONE_SURROGATE = /\p{Cs}/u;

function entriesOf(object: string): [name: string, json: string][] {
  const parts = splitMembers(object, ':,');
  return Array.from({ length: parts.length / 2 }, (_, i) => [JSON.parse(parts[2 * i]), parts[2 * i + 1]]);
}

function enclose(brackets: '[]' | '{}', members: readonly (string | undefined)[]): string | undefined {
  return members.includes(undefined) ? undefined : brackets[0] + members.join() + brackets[1];
}

function toArray({ args }: ColumnType, features: Features): Converter {
  const convert = fromJson(parseType(args[0]), features);
  return (json) => (json[0] === '[' ? enclose('[]', splitMembers(json).map(convert)) : undefined);
}

function toMap({ args }: ColumnType, features: Features): Converter {
  const [toKey, toValue] = args.map((type) => fromJson(parseType(type), features));
  const toEntry = ([name, json]: [string, string]): string | undefined => {
    const key = toKey(quoted(name));
    const value = toValue(json);
    return key && value && `${key[0] === '"' ? key : `"${key}"`}:${value}`;
  };
  return (json) => (json[0] === '{' ? enclose('{}', entriesOf(json).map(toEntry)) : undefined);
}

/** An array gives the members in order, and an object by name. The server would make an absent one zero or empty. */
function toTuple({ args }: ColumnType, features: Features): Converter {
  const names = args.flatMap((member) => namedMember(member)?.[0] ?? []);
  const converters = args.map((member) => fromJson(parseType(namedMember(member)?.[1] ?? member), features));
  const valuesOf = (json: string): string[] | undefined => {
    if (json[0] !== '{') return json[0] === '[' ? splitMembers(json) : undefined;
    const given = new Map(entriesOf(json));
    const isKnown = [...given.keys()].every((name) => names.includes(name));
    return isKnown ? names.map((name) => given.get(name) ?? 'null') : undefined;
  };
  return (json) => {
    const values = valuesOf(json);
    if (values?.length !== args.length) return undefined;
    const members = values.map((value, i) => converters[i](value));
    if (names.length === 0) return enclose('[]', members);
    const entries = members.map((member, i) => member && `${quoted(names[i])}:${member}`);
    return enclose('{}', entries);
  };
}

/**
 * For values whose types the server infers: a number becomes an integer of 64 bits, or else a Float64. In the type
 * `JSON`, an array of integers may become one of floats too, if an earlier row has floats at the same path.
 */
function toInferred(features: Features, { arraysMayBeFloats = false } = {}): Converter {
  const [toSigned, toUnsigned, toDouble] = ['Int64', 'UInt64', 'Float64'].map((type) =>
    toNumber('string', parseType(type), features),
  );
  const isWhole = (text: string): boolean => /^-?\d+$/.test(text);
  const fits = (numbers: readonly string[]): boolean =>
    numbers.every((text) => !isWhole(text) || toSigned(text) || toUnsigned(text)) &&
    (numbers.every(isWhole) || numbers.every(toDouble));
  return (json) => {
    // The numbers of an array share one type, and so do those under one name in its objects.
    const groups = new Map<string, string[]>();
    const brackets: string[] = [];
    let name = '';
    for (const [token, colon] of json.matchAll(TOKENS)) {
      if (colon) name = token;
      else if (token === '[' || token === '{') brackets.push(token);
      else if (token === ']' || token === '}') brackets.pop();
      else if (token[0] !== '"') {
        if (arraysMayBeFloats && brackets.at(-1) === '[' && !toDouble(token)) return undefined;
        if (!groups.get(name)?.push(token)) groups.set(name, [token]);
      }
    }
    return [...groups.values()].every(fits) ? json.replaceAll('\n', ' ') : undefined;
  };
}

/** For the type `JSON`, whose arguments may give some of its paths a type. */
function toObject({ args }: ColumnType, features: Features): Converter {
  const paths = args.filter((arg) => !arg.startsWith('SKIP ')).flatMap((arg) => [namedMember(arg) ?? []]);
  const typed = new Map(paths.flatMap(([path, type]) => (path && type ? [[path, parseType(type)] as const] : [])));
  const converters = new Map([...typed].map(([path, type]) => [path, fromJson(type, features)]));
  const required = [...typed].flatMap(([path, { isNullable }]) => (isNullable ? [] : [path]));
  const inferred = toInferred(features, { arraysMayBeFloats: true });
  const convertAt = (prefix: string, object: string, seen: Set<string>): string | undefined => {
    const members = entriesOf(object).map(([name, json]) => {
      const path = prefix + name;
      const convert = converters.get(path);
      if (convert) seen.add(path);
      const value = !convert && json[0] === '{' ? convertAt(`${path}.`, json, seen) : (convert ?? inferred)(json);
      return value && `${quoted(name)}:${value}`;
    });
    return enclose('{}', members);
  };
  return (json) => {
    const seen = new Set<string>();
    const object = json[0] === '{' ? convertAt('', json, seen) : undefined;
    return required.every((path) => seen.has(path)) ? object : undefined;
  };
}

/** The server takes the first variant that can parse a value, even by rounding. So a value that any would change fails. */
function toVariant({ args }: ColumnType, features: Features): Converter {
  const mayChange = (type: ColumnType, json: string): boolean => {
    if (isDateType(type) || type.name.startsWith('Time'))
      return /^"-?\d/.test(json) || (/^-?\d/.test(json) && type.name !== 'Date');
    if (isNumberType(type)) return !type.name.includes('Int') && /^"?[+-]?\.?\d[\d.e+-]*"?$/i.test(json);
    return /^[[{]/.test(json) && /^(Array|Map|Tuple|JSON)$/.test(type.name);
  };
  const members = args.map(parseType).map((type) => ({ type, convert: fromJson(type, features) }));
  return (json) => {
    const results = members.map(({ convert }) => convert(json));
    if (members.some(({ type }, i) => results[i] === undefined && mayChange(type, json))) return undefined;
    return (
      results.find((result, i) => result && members[i].type.name !== 'String') ??
      (results.some(Boolean) ? json.replaceAll('\n', ' ') : undefined)
    );
  };
}

function toMember(type: ColumnType, features: Features): Converter | undefined {
  const fromText = toScalar('string', type, features);
  const fromBoolean = toScalar('boolean', type, features);
  if (!fromText || !fromBoolean) return undefined;
  return (json) => {
    if (json[0] !== '"') return json === 'true' || json === 'false' ? fromBoolean(json) : fromText(json);
    const text: string = JSON.parse(json);
    return LONE_SURROGATE.test(text) ? undefined : fromText(text);
  };
}

const CONTAINERS = new Map([
  ['Array', toArray],
  ['Map', toMap],
  ['Tuple', toTuple],
  ['JSON', toObject],
]);

export const isContainer = ({ name }: ColumnType): boolean => CONTAINERS.has(name);

/** For text that spells JSON, as a cell of CSV may, or a column that had only nulls when its type was inferred. */
export function fromJsonText(type: ColumnType, features: Features): Converter {
  const convert = fromJson(type, features);
  return (text) => {
    try {
      JSON.parse(text);
    } catch {
      return undefined;
    }
    return convert(text.trim());
  };
}

/** `convert` gives an array of named tuples. Returns a converter for each tuple member, to the array of its values. */
export function toMemberArrays(convert: Converter, members: number): Converter[] {
  // The converters are called in turn with one text, which is converted once.
  let last: string | undefined;
  let tuples: string[][] | undefined;
  return Array.from({ length: members }, (_, i) => (text) => {
    if (text !== last) {
      const json = convert(text);
      tuples = json === undefined ? undefined : splitMembers(json).map((tuple) => splitMembers(tuple, ':,'));
      last = text;
    }
    return tuples && `[${tuples.map((parts) => parts[2 * i + 1]).join()}]`;
  });
}

export function fromJson(type: ColumnType, features: Features): Converter {
  const toType = type.name === 'Variant' ? toVariant : (CONTAINERS.get(type.name) ?? toMember);
  const convert = toType(type, features) ?? toInferred(features);
  return (json) => (json !== 'null' ? convert(json) : type.isNullable ? json : undefined);
}
