import avsc, { type Schema, type Type } from 'avsc';
import { describe } from '../../base/text.js';

/** An object of a schema, as its author wrote it. */
export type Attributes = Readonly<Record<string, unknown>>;

export interface ParsedSchema {
  readonly root: Type;
  /** A type's original attributes, which `avsc` was not shown: its logical type, and its field and symbol names. */
  attributesOf(type: Type): Attributes;
}

const PRIMITIVES = new Set(['null', 'boolean', 'int', 'long', 'float', 'double', 'bytes', 'string']);

function textOf(value: unknown, what: string): string {
  if (typeof value !== 'string') throw new Error(`${what} is ${describe(value)}, not text`);
  return value;
}

function listIn(attributes: Attributes, name: string): unknown[] {
  const list = attributes[name];
  if (!Array.isArray(list)) throw new Error(`its ${name} are ${describe(list)}, not a list`);
  return list;
}

/** Escapes names that registries hold and Avro forbids, such as namespaces with hyphens, and keeps them distinct. */
function safeName(name: unknown): string {
  return textOf(name, 'the name of a type').replace(/[^\w.]|(?<=^|\.)\d/g, (char) => `_${char.charCodeAt(0)}_`);
}

const fieldsOf = (record: Attributes) => listIn(record, 'fields') as (Attributes | null)[];

export function fieldNames(record: Attributes): string[] {
  return fieldsOf(record).map((field) => textOf(field?.name, 'the name of a field'));
}

export function symbolsOf(enumeration: Attributes): string[] {
  return listIn(enumeration, 'symbols').map((symbol) => textOf(symbol, 'a symbol'));
}

/**
 * Cuts one level of a schema down to what decides its bytes. `avsc` pastes names into generated code and evaluates
 * defaults, so it gets no default or doc, fields and symbols by number, and type names of letters and digits.
 */
function skeletonOf(schema: Attributes): Attributes | string {
  const type = textOf(schema.type, 'a type');
  const named = (): Attributes => ({
    name: safeName(schema.name),
    namespace: typeof schema.namespace === 'string' ? safeName(schema.namespace) : undefined,
  });
  switch (type) {
    case 'record':
    case 'error': {
      const fields = fieldsOf(schema).map((field, i) => ({ name: `f${i}`, type: field?.type ?? null }));
      return { type: 'record', ...named(), fields };
    }
    case 'enum':
      return { type, ...named(), symbols: symbolsOf(schema).map((_, i) => `s${i}`) };
    case 'fixed':
      return { type, ...named(), size: schema.size };
    case 'array':
      return { type, items: schema.items };
    case 'map':
      return { type, values: schema.values };
    default:
      return PRIMITIVES.has(type) ? { type } : type;
  }
}

/** Parses the last of `texts`, which may use the named types of those before it. Throws if one is not Avro. */
export function parseSchema(texts: readonly string[]): ParsedSchema {
  const originals = new Map<Type, Attributes>();
  const skeletons = new Set<unknown>();
  const registry: Record<string, Type> = Object.create(null);

  const typeHook = (schema: unknown, options: object): Type | undefined => {
    if (typeof schema === 'string')
      return safeName(schema) === schema ? undefined : avsc.Type.forSchema(safeName(schema), options);
    if (Array.isArray(schema) || skeletons.has(schema)) return undefined;
    if (typeof schema !== 'object') throw new Error(`${describe(schema)} is no type`);
    const skeleton = skeletonOf(schema as Attributes);
    skeletons.add(skeleton);
    const type = avsc.Type.forSchema(skeleton as Schema, options);
    if (typeof skeleton !== 'string') originals.set(type, schema as Attributes);
    return type;
  };

  const types = texts.map((text) => avsc.Type.forSchema(JSON.parse(text), { registry, typeHook, wrapUnions: true }));
  return { root: types[types.length - 1], attributesOf: (type) => originals.get(type) ?? {} };
}
