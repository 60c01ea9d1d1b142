import { quote, withCommas } from '../../base/text.js';
import { type ColumnBatch, namesOf } from '../../columns/batch.js';
import { groupBySlot } from '../../columns/grouping.js';
import { flaggedRows, gather, takeRows } from '../../columns/reshape.js';
import { sortRowsByTime } from '../../columns/sort.js';
import type { Operator, OperatorContext } from '../../contracts/operator.js';
import { describeColumns, stateSpec, storedFields } from '../keyed.js';
import { lateRejecter } from '../rejects.js';
import { sortByEventTime } from '../sort-buffer.js';
import { DEFAULT_MAX_AHEAD, Disorder, newestBelievable } from '../watermark.js';
import { type ChangeRule, Sieve } from './change-filter.js';
import { flagFilledRows } from './nulls.js';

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
  const wanted = rule.value.flatMap(({ name, words, units }) => [name, words, units]);
  const operator: Operator = {
    kind: 'keyed',
    state,
    async run(input, context) {
      const { store, allocate } = context;
      const groups = await groupBySlot(input, { key, time, wanted, allocate }, (keys) => store.load(keys));
      const sieve = new Sieve(groups, rule, context);
      for (let group = 0; group < groups.count; group++) sieve.sift(group, groups.slots[group]);
      if (context.tracer) sieve.trace(groups.slots, context.tracer);
      if (sieve.late) rejectLate(input, gather(sieve.late, groups.targets, allocate), rule, context);
      // This counts them and warns, as a watermark has done already.
      if (sieve.hasFutureRows && !watermark) newestBelievable(input, time as string, DEFAULT_MAX_AHEAD, context);
      const kept = flaggedRows(gather(sieve.kept, groups.targets, allocate), allocate);
      if (rule.ignoreNulls === undefined) hintAtNulls(sieve, kept.length, rule, context);
      if (time !== undefined) sortRowsByTime(input, time, kept);
      return takeRows(input, kept);
    },
  };
  // A file that is grouped by key is far behind the watermark, and loses nothing by that.
  return watermark ? [sortByEventTime(state, time as string, false), operator] : [operator];
}

/** For `ignoreNulls`: a row with no reading is neither late nor its key's newest, since it never meets the state. */
export function dropUnread(value: readonly string[]): Operator {
  return {
    kind: 'stateless',
    dropReason: 'as its compared columns are all null',
    run(input) {
      const filled = flagFilledRows(input, value);
      return filled ? takeRows(input, flaggedRows(filled)) : input;
    },
  };
}

function rejectLate(input: ColumnBatch, reached: Float64Array, rule: ChangeRule, context: OperatorContext): void {
  const reject = lateRejecter(input, rule.time, 'its key', context);
  const disorder = new Disorder();
  for (let row = 0; row < reached.length; row++) {
    if (Number.isNaN(reached[row])) continue;
    reject(row, reached[row]);
    disorder.note(row);
  }
  if (rule.watermark) return;
  disorder.report(
    input,
    context,
    'Such rows are set aside as late, which is right where input overlaps. To wait for rows that come out of order, use --watermark (withWatermark).',
  );
}

/** Each lapse into null makes two changes, there and back. The hint comes where those are most of what is kept. */
function hintAtNulls({ values }: Sieve, kept: number, { value }: ChangeRule, { warn, batchId }: OperatorContext): void {
  const column = values.findIndex(({ lapses }) => lapses > 1 && 4 * lapses > kept);
  if (column < 0) return;
  warn(
    'nulls',
    `In batch ${batchId}, ${withCommas(values[column].lapses)} of the ${withCommas(kept)} changes are of column ${quote(value[column].name)} to null. ` +
      'If a null means that the row has no such reading, use --ignore-nulls (the option ignoreNulls).',
  );
}
