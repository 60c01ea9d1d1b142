// Writes lists, maps and structs as JSON. It follows the schema, since hyparquet's values do not show their types.

import type { SchemaElement, SchemaTree } from 'hyparquet';
import { isListLike, isMapLike } from 'hyparquet/src/schema.js';
import { isLongDecimal } from '../../base/decimals.js';
import { NULL, NUMBER, TEXT } from '../constants.js';
import { isDecimal, logicalTypeOf } from './input-types.js';
import { type RenderedCell, renderValue, scalarRenderer } from './values.js';

type ToJson = (value: unknown) => string;
type Members = Record<string, unknown>;

/** hyparquet assembles a variant itself, so its children in the schema are ignored. */
export const isVariant = ({ element }: SchemaTree): boolean => element.logical_type?.type === 'VARIANT';

/** The elements to read without annotations: hyparquet would make doubles of decimals, and text of a map's keys. */
export function rawElementsOf(node: SchemaTree): SchemaElement[] {
  if (isVariant(node)) return [];
  return [
    ...(isDecimal(node.element) || isMapLike(node) ? [node.element] : []),
    ...node.children.flatMap(rawElementsOf),
  ];
}

export function cellJson([kind, text]: RenderedCell): string {
  if (kind === NULL) return 'null';
  return kind === TEXT || (kind === NUMBER && /[NI]/.test(text)) ? JSON.stringify(text) : text;
}

/** With `unwraps`, a group of one child is written as that child, as the items of a list are. */
export function jsonWriter(node: SchemaTree, unwraps = false): ToJson {
  const one = unwraps && node.children.length === 1 ? jsonWriter(node.children[0]) : valueWriter(node);
  const write: ToJson =
    node.element.repetition_type === 'REPEATED' ? (items) => `[${(items as unknown[]).map(one).join()}]` : one;
  return (value) => (value === null || value === undefined ? 'null' : write(value));
}

function valueWriter(node: SchemaTree): ToJson {
  const { element, children } = node;
  if (isVariant(node)) return (value) => cellJson(renderValue(value, element));
  if (children.length === 0) return leafWriter(element);
  if (isListLike(node)) return jsonWriter(children[0], true);
  if (isMapLike(node)) return mapWriter(children[0]);
  const members = children.map((child) => {
    const { name } = child.element;
    const label = JSON.stringify(name);
    const write = jsonWriter(child);
    return (struct: Members) => `${label}:${write(struct[name])}`;
  });
  return (struct) => `{${members.map((member) => member(struct as Members)).join()}}`;
}

function leafWriter(element: SchemaElement): ToJson {
  if (logicalTypeOf(element)?.kind === 'time') return String;
  const render = scalarRenderer(element);
  return (value) => {
    const cell = render(value);
    return isDecimal(element) && isLongDecimal(cell[1]) ? `"${cell[1]}"` : cellJson(cell);
  };
}

function mapWriter({ element, children }: SchemaTree): ToJson {
  const [key, value] = children.map((child) => {
    const write = jsonWriter(child);
    return (entry: Members) => write(entry[child.element.name]);
  });
  const member = (entry: Members): string => {
    const name = key(entry);
    return `${name.startsWith('"') ? name : JSON.stringify(name)}:${value(entry)}`;
  };
  return (map) => `{${((map as Members)[element.name] as Members[]).map(member).join()}}`;
}
