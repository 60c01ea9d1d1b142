// `deduplicate` emits a held row when its key is due. This sorts such rows by time again, with ties in source order.
import { freeName } from '../../base/names.js';
import { NEVER } from '../../base/time.js';
import { type ColumnBatch, namesOf } from '../../columns/batch.js';
import type { Operator, StateSpec } from '../../contracts/operator.js';
import { sortByEventTime, sortByTime } from '../sort-buffer.js';

/** Adds a last column that numbers the rows in their order of arrival. Its name is stored with held rows. */
export function withArrivalColumn(rows: ColumnBatch, arrivals: readonly number[]): ColumnBatch {
  const name = freeName('$arrival', new Set(namesOf(rows.fields)));
  return {
    ...rows,
    fields: [...rows.fields, { name, type: 'double', nullable: false }],
    columns: [...rows.columns, { kind: 'f64', values: Float64Array.from(arrivals) }],
  };
}

/** Sorts rows by time and then by their arrival column, and drops that column. */
export function inSourceOrder(numbered: ColumnBatch, time: string | undefined): ColumnBatch {
  const { fields } = numbered;
  const sorted = sortByTime(sortByTime(numbered, fields[fields.length - 1].name), time);
  return { ...sorted, fields: fields.slice(0, -1), columns: sorted.columns.slice(0, -1) };
}

/**
 * Sorts across batches. Each numbered row waits for the previous operator's output watermark, so all rows of one time
 * come out together. Unless the job `hasWatermark`, later steps do not see that watermark.
 */
export function restoreSourceOrder(owner: StateSpec, time: string, hasWatermark: boolean): Operator[] {
  const buffer = sortByEventTime({ ...owner, name: `${owner.name}/released` }, time, false);
  return [
    hasWatermark ? buffer : { ...buffer, followsWatermark: false, outputWatermark: () => -NEVER },
    { kind: 'stateless', run: (input) => inSourceOrder(input, time) },
  ];
}
