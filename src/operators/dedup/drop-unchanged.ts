import { quote, withCommas } from '../../base/text.js';
import { type ColumnBatch, NO_BYTES, namesOf } from '../../columns/batch.js';
import { groupBySlot } from '../../columns/grouping.js';
import { flaggedRows, gather, takeRows } from '../../columns/reshape.js';
import { sortRowsByTime } from '../../columns/sort.js';
import type { Operator, OperatorContext } from '../../contracts/operator.js';
import { describeColumns, stateSpec, storedFields } from '../keyed.js';
import { lateRejecter, OutOfOrderRows } from '../late-rows.js';
import { loadRows } from '../load-rows.js';
import { sortByEventTime } from '../sort-buffer.js';
import { DEFAULT_MAX_AHEAD, newestEventTime } from '../watermark.js';
import { ChangeFilter, type ChangeRule } from './change-filter.js';
import { flagFilledRows } from './nulls.js';
import { keepNumberChanges } from './number-changes.js';

/** Keeps a row whose values differ from those of its key's last kept row. Kept rows come out in order of time. */
export function dropUnchanged(rule: ChangeRule): Operator[] {
  const { time, watermark } = rule;
  const state = stateSpec(
    'dropUnchanged',
    rule,
    { records: 'last values', value: storedFields(rule.value) },
    { value: describeColumns(rule.value) },
  );
  const key = namesOf(rule.key);
  const operator: Operator = {
    kind: 'keyed',
    state,
    keeps: () => true,
    async run(input, context) {
      const { allocate } = context;
      const slots = await loadRows(input, key, context, { oftenRepeat: true });
      const isKept = allocate(NO_BYTES.data, input.length).fill(0);
      const left = context.tracer ? undefined : keepNumberChanges(input, slots, isKept, rule, context);
      const rest = left ? takeRows(input, left) : input;
      const { filter, flags } = filterByKey(rest, left ? gather(slots, left) : slots, rule, context);
      for (let i = 0; left && i < left.length; i++) isKept[left[i]] = flags[i];
      // Called only to count and warn of the future rows, which withWatermark would have done.
      if (filter.hasFutureRows && !watermark) newestEventTime(input, time as string, DEFAULT_MAX_AHEAD, context);
      const kept = flaggedRows(left ? isKept : flags, allocate);
      if (rule.ignoreNulls === undefined) hintAtNulls(filter, kept.length, rule, context);
      if (time !== undefined) sortRowsByTime(input, time, kept, { allocate });
      return takeRows(input, kept, allocate);
    },
  };
  // The buffer drops no late rows: a file sorted by key is far behind the watermark, yet in order for each key.
  return watermark ? [sortByEventTime(state, time as string, false), operator] : [operator];
}

/** Groups and sorts any rows, rejects the late ones, and flags those to keep. It overwrites `slots`. */
function filterByKey(
  rows: ColumnBatch,
  slots: Uint32Array,
  rule: ChangeRule,
  context: OperatorContext,
): { filter: ChangeFilter; flags: Uint8Array } {
  const { allocate, tracer } = context;
  const wanted = rule.value.flatMap(({ name, words, units }) => [name, words, units]);
  const groups = groupBySlot(rows, slots, { time: rule.time, wanted, allocate });
  const filter = new ChangeFilter(groups, rule, context);
  filter.processKeys(groups.slots);
  if (tracer) filter.trace(groups.slots, tracer);
  if (filter.late) rejectLate(rows, gather(filter.late, groups.targets, allocate), rule, context);
  return { filter, flags: gather(filter.kept, groups.targets, allocate) };
}

/** For `ignoreNulls`. A row with no reading is dropped first, so that it is never late or its key's newest. */
export function dropAllNull(value: readonly string[]): Operator {
  return {
    kind: 'stateless',
    dropReason: 'as its compared columns are all null',
    keeps: () => true,
    run(input) {
      const filled = flagFilledRows(input, value);
      return filled ? takeRows(input, flaggedRows(filled)) : input;
    },
  };
}

function rejectLate(input: ColumnBatch, reached: Float64Array, rule: ChangeRule, context: OperatorContext): void {
  const reject = lateRejecter(input, rule.time, 'its key', context);
  const outOfOrder = new OutOfOrderRows();
  for (let row = 0; row < reached.length; row++) {
    if (Number.isNaN(reached[row])) continue;
    reject(row, reached[row]);
    outOfOrder.add(row);
  }
  if (rule.watermark) return;
  outOfOrder.report(
    input,
    context,
    'Such rows are set aside as late, which is right where input overlaps. To wait for rows that come out of order, use --watermark (withWatermark).',
  );
}

/** Each null makes two changes, there and back. The hint is given where those are over half of the kept rows. */
function hintAtNulls(
  { comparators }: ChangeFilter,
  kept: number,
  { value }: ChangeRule,
  { warn, batchId }: OperatorContext,
): void {
  const column = comparators.findIndex(({ changesToNull }) => changesToNull > 1 && 4 * changesToNull > kept);
  if (column < 0) return;
  warn(
    'nulls',
    `In batch ${batchId}, ${withCommas(comparators[column].changesToNull)} of the ${withCommas(kept)} changes are of column ${quote(value[column].name)} to null. ` +
      'If a null means that the row has no such reading, use --ignore-nulls (the option ignoreNulls).',
  );
}
