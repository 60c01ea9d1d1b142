// An operator has one input, so the two sides of a join reach it as a union. Each side is first put into the tagged
// columns: the key, the other columns of both sides, the side, and the event time.
import { freeName } from '../../base/names.js';
import {
  type Column,
  type ColumnBatch,
  columnNamed,
  type Field,
  namesOf,
  nullColumn,
  validInAll,
} from '../../columns/batch.js';
import type { Operator } from '../../contracts/operator.js';

export const LEFT = 0;
export const RIGHT = 1;
export type Side = typeof LEFT | typeof RIGHT;

/** One input of a join. */
export interface JoinInput {
  readonly fields: readonly Field[];
  readonly key: readonly Field[];
  readonly time: string | undefined;
}

export interface JoinColumns {
  readonly inputs: readonly [left: JoinInput, right: JoinInput];
  /** The tagged columns. Those of the left side keep their names, and those of the right have their names in the result. */
  readonly fields: readonly Field[];
  /** For each side, the tagged column of each of its own. */
  readonly names: readonly [left: ReadonlyMap<string, string>, right: ReadonlyMap<string, string>];
  readonly key: readonly Field[];
  /** The boolean column that is true in a row of the right side. */
  readonly side: string;
  readonly time: string | undefined;
}

/** `nameOf` gives the name in the result of a right column that is no key. */
export function joinColumns(left: JoinInput, right: JoinInput, nameOf: (name: string) => string): JoinColumns {
  const key = left.key.map((field, i) => ({ ...field, nullable: field.nullable || right.key[i].nullable }));
  const keyNames = new Map(right.key.map(({ name }, i) => [name, key[i].name]));
  const own = [
    ...left.fields.map((field) => key.find(({ name }) => name === field.name) ?? field),
    ...right.fields.flatMap((field) => (keyNames.has(field.name) ? [] : { ...field, name: nameOf(field.name) })),
  ];
  const taken = new Set(namesOf(own));
  const side: Field = { name: freeName('$side', taken), type: 'boolean', nullable: false };
  const time: Field[] =
    left.time === undefined ? [] : [{ name: freeName('$time', taken), type: 'timestamp', nullable: false }];
  return {
    inputs: [left, right],
    fields: [...own, side, ...time],
    names: [
      new Map(left.fields.map(({ name }) => [name, name])),
      new Map(right.fields.map(({ name }) => [name, keyNames.get(name) ?? nameOf(name)])),
    ],
    key,
    side: side.name,
    time: time[0]?.name,
  };
}

/** Puts one side's rows into the tagged columns, without copying them. The other side's columns are blank, and never read. */
export function tagSide({ inputs, fields, names, key, side: sideName, time }: JoinColumns, side: Side): Operator {
  const sourceOf = new Map<string | undefined, string | undefined>([
    ...Array.from(names[side], ([own, tagged]) => [tagged, own] as const),
    ...key.map(({ name }, i) => [name, inputs[side].key[i].name] as const),
    [time, inputs[side].time],
  ]);
  const blanks = new Blanks();
  return {
    kind: 'stateless',
    keeps: (column) => sourceOf.get(column) === column,
    copiesTime: time === undefined ? undefined : { from: inputs[side].time as string, to: time },
    inputColumnOf: (column) => sourceOf.get(column),
    run(input) {
      const columns = fields.map((field): Column => {
        const source = sourceOf.get(field.name);
        if (source !== undefined) return columnNamed(input, source);
        if (field.name !== sideName || side === LEFT) return blanks.column(field, input.length);
        return { kind: 'bool', values: new Uint8Array(input.length).fill(RIGHT) };
      });
      return { ...input, fields, columns };
    },
  };
}

/** The side of each tagged row. */
export function sidesOf(tagged: ColumnBatch, { side }: JoinColumns): Uint8Array {
  return columnNamed(tagged, side).values as Uint8Array;
}

/** The tagged rows under one side's own columns. Only the rows of that side mean anything. */
export function untagged(tagged: ColumnBatch, { inputs, names }: JoinColumns, side: Side): ColumnBatch {
  const { fields } = inputs[side];
  return { ...tagged, fields, columns: fields.map(({ name }) => columnNamed(tagged, names[side].get(name) as string)) };
}

/** 0 for each row that has a null in its key, and so matches nothing. Undefined if no row has. */
export function validKeysOf(tagged: ColumnBatch, { key }: JoinColumns): Uint8Array | undefined {
  return validInAll(tagged, namesOf(key));
}

const EMPTY_TEXT = { data: new Uint8Array(0), ends: Uint32Array.of(0) };

/** Columns of zeros or empty text. Nothing writes to them, so they share one buffer. */
class Blanks {
  private zeros = new ArrayBuffer(0);

  column({ type }: Field, length: number): Column {
    if (this.zeros.byteLength < 8 * length) this.zeros = new ArrayBuffer(8 * length);
    const { kind, values } = nullColumn(type, 0);
    const array = values.constructor as new (buffer: ArrayBuffer, offset: number, length: number) => typeof values;
    return {
      kind,
      values: new array(this.zeros, 0, length),
      ...(kind === 'text' && { dictionary: EMPTY_TEXT }),
    } as Column;
  }
}
