import { quote } from '../base/text.js';
import type { Field } from '../columns/batch.js';
import { typeName } from '../columns/logical-types.js';
import type { Layout, StateSpec, StoredField } from '../contracts/operator.js';
import type { Watermark } from './watermark.js';

export type Clock = 'event' | 'processing';
export const CLOCKS: readonly Clock[] = ['event', 'processing'];

/** The options that every stateful operator has. */
export interface Keyed {
  readonly name: string | undefined;
  readonly key: readonly Field[];
  /** The event-time column. */
  readonly time: string | undefined;
  readonly watermark: Watermark | undefined;
}

export function describeColumns(fields: readonly Field[]): string {
  return fields.map((field) => `${quote(field.name)} (${typeName(field)})`).join(', ') || 'none';
}

export function storedFields(fields: readonly Field[]): StoredField[] {
  return fields.map(({ name, type, logical }) => ({ name, type, ...(logical && { logical }) }));
}

type RecordLayout<Variant = Layout> = Variant extends Layout ? Omit<Variant, 'key'> : never;

/**
 * The default name and the traits, such as `"usr" (string)` and `none`, are part of the checkpoint format, as are the
 * `kind` and the `traits` that callers pass. With other wording, a job would be refused its own checkpoint.
 */
export function stateSpec(
  kind: string,
  { name, key, time }: Keyed,
  records: RecordLayout,
  traits: StateSpec['traits'] = {},
): StateSpec {
  return {
    name: name ?? `${kind}(${key.map((field) => field.name).join()})`,
    traits: { kind, key: describeColumns(key), 'event time': time === undefined ? 'none' : quote(time), ...traits },
    layout: { key: storedFields(key), ...records },
    time,
  };
}

export function isByWholeRow(layout: Layout): boolean {
  return layout.records === 'periods' && layout.key.length === 0;
}
