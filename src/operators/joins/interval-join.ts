import { quote } from '../../base/text.js';
import { NEVER, oldestOf } from '../../base/time.js';
import { type ColumnBatch, type Field, timesOf } from '../../columns/batch.js';
import { flaggedRows, takeRows } from '../../columns/reshape.js';
import type { Operator, OperatorContext } from '../../contracts/operator.js';
import { describeColumns, stateSpec } from '../keyed.js';
import { isLateForSpark, lateRejecter, sparkTime } from '../late-rows.js';
import type { JoinMetadata } from '../metadata.js';
import { IntervalBatch } from './interval-batch.js';
import { type IntervalRule, outerSidesOf } from './join-rule.js';
import { storedColumns } from './row-codec.js';
import { checkingSides } from './side-changes.js';
import { LEFT, RIGHT, sidesOf, untagged, validKeysOf } from './sides.js';

/** Spark's stream-stream join, on tagged rows. A pair is emitted when its second row comes. */
export function intervalJoin(rule: IntervalRule): Operator<JoinMetadata> {
  const { name, columns, type, before, after } = rule;
  const { inputs, key, time } = columns;
  const evicts = time !== undefined && !rule.keepsAll;
  const state = stateSpec(
    'join',
    { name, key, time, watermark: undefined },
    { records: 'joined rows' },
    {
      type,
      'right key': describeColumns(inputs[RIGHT].key),
      'pair of times': time === undefined ? 'none' : inputs.map((input) => quote(input.time as string)).join(', '),
      range: `${before} ms before to ${after} ms after`,
    },
  );
  return checkingSides<JoinMetadata>(rule, {
    kind: 'keyed',
    state,
    followsWatermark: evicts,
    evictsAtHorizon: evicts,
    reach: evicts ? Math.max(before, after) : undefined,
    isDue: (store, { evictionWatermark }) => evicts && store.due.earliest < sparkTime(evictionWatermark),
    // Spark's rule, which holds for the time of either side.
    outputWatermark: (_, watermark) => watermark - Math.max(before, after) - 1,
    counts: (store) => ({ stateRows: store.size, heldRows: store.operatorMetadata?.waiting ?? 0 }),
    async run(input, context) {
      const { store, times } = context;
      const stored = store.size > 0 ? store.operatorMetadata : undefined;
      const left = storedColumns(stored?.left, inputs[LEFT].fields);
      const right = storedColumns(stored?.right, rightColumnsOf(rule));
      const rows = dropUnjoinable(input, rule, context);
      const limit = times.draining ? NEVER : evicts ? sparkTime(times.evictionWatermark) : -NEVER;
      const batch = new IntervalBatch(rows, rule, { left, right }, context, limit);
      await batch.join();
      context.countEntries?.(Math.max(rows.length, batch.output.length));
      await batch.evict();
      store.operatorMetadata = { left, right, waiting: (stored?.waiting ?? 0) + batch.addedWaiting };
      return batch.output.finish(rows);
    },
  });
}

/** The right side's columns that the result can need. */
function rightColumnsOf({ columns, type }: IntervalRule): readonly Field[] {
  const { fields, key } = columns.inputs[RIGHT];
  if (type === 'semi') return [];
  return outerSidesOf(type)[RIGHT] ? fields : fields.filter((field) => !key.includes(field));
}

/** Rejects the late rows. As in Spark, it first drops those with a null key, unless their side is outer. */
function dropUnjoinable(input: ColumnBatch, rule: IntervalRule, context: OperatorContext): ColumnBatch {
  const { columns, type, keepsAll } = rule;
  const times = keepsAll ? undefined : timesOf(input, columns.time);
  const validKeys = validKeysOf(input, columns);
  const hasLate = times !== undefined && times.length > 0 && isLateForSpark(oldestOf(times), context.times);
  if (!hasLate && !validKeys) return input;
  const sides = sidesOf(input, columns);
  const isOuter = outerSidesOf(type);
  const rejecters = ([LEFT, RIGHT] as const).map((side) =>
    lateRejecter(untagged(input, columns, side), columns.inputs[side].time, 'the watermark', context),
  );
  const { lateEventsWatermark } = context.times;
  const kept = sides.map((side, row) => {
    if (validKeys?.[row] === 0 && !isOuter[side]) return 0;
    if (!hasLate || !isLateForSpark(times[row], context.times)) return 1;
    rejecters[side](row, Number.isFinite(lateEventsWatermark) ? lateEventsWatermark : 0);
    return 0;
  });
  return takeRows(input, flaggedRows(kept));
}
