import { plural, withCommas } from '../../base/text.js';
import { originText } from '../../columns/batch.js';
import { timeText } from '../state-text.js';
import type { Explanation, TracedCall, TracedRow } from './explanation.js';
import { FATES } from './fates.js';

const MAX_ROWS_OF_CALL = 20;

/** A line of `why --json`. The row is JSON already, and is spliced in so that long numbers keep their digits. */
export function rowJson({ task, batchId, json, fate, origin, detail }: TracedRow): string {
  const rest = JSON.stringify({ fate, place: origin && originText(origin), detail: detail || undefined, task });
  return `{"batchId":${batchId},"row":${json},${rest.slice(1)}`;
}

function* callLines({ operator, timer, rowsIn, before, after, rowsOut }: TracedCall): Generator<string> {
  function* rowLines(label: string, rows: readonly string[]): Generator<string> {
    const more = rows.length > MAX_ROWS_OF_CALL ? [`and ${withCommas(rows.length - MAX_ROWS_OF_CALL)} more`] : [];
    for (const [i, row] of [...rows.slice(0, MAX_ROWS_OF_CALL), ...more].entries())
      yield `    ${(i === 0 ? label : '').padEnd(14)}${row}`;
  }
  yield `  ${operator} was called ${timer === undefined ? `with ${plural(rowsIn.length, 'row')}` : `for its timer of ${timeText(timer)}`}`;
  yield* rowLines('rows in', rowsIn);
  yield* rowLines('state before', [before]);
  yield* rowLines('state after', [after]);
  yield* rowLines('rows out', rowsOut.length > 0 ? rowsOut : ['none']);
}

/** The text report, batch by batch: each row with its origin and fate, and then the calls of a user's function. */
export function* reportLines({ rows, calls }: Explanation): Generator<string> {
  const batches = new Map<string, { task: string; batchId: number; rows: TracedRow[]; calls: TracedCall[] }>();
  const batchOf = ({ task = '', batchId }: TracedRow | TracedCall) => {
    const batch = batches.get(`${batchId} ${task}`) ?? { task, batchId, rows: [], calls: [] };
    batches.set(`${batchId} ${task}`, batch);
    return batch;
  };
  for (const row of rows) batchOf(row).rows.push(row);
  for (const call of calls) batchOf(call).calls.push(call);
  const tasks = [...new Set([...batches.values()].map(({ task }) => task))];
  const originOf = ({ origin }: TracedRow): string => (origin ? originText(origin) : '');
  const width = rows.reduce((widest, row) => Math.max(widest, originOf(row).length), 0);
  const inOrder = [...batches.values()].sort(
    (a, b) => tasks.indexOf(a.task) - tasks.indexOf(b.task) || a.batchId - b.batchId,
  );
  for (const batch of inOrder) {
    yield `Batch ${batch.batchId}${batch.task && ` of ${batch.task}`}`;
    for (const row of batch.rows)
      yield `  ${originOf(row).padEnd(width)}  ${row.json}  ${row.fate}${row.detail && ` ${row.detail}`}`;
    for (const call of batch.calls) yield* callLines(call);
  }
}

export function summaryLine({ rows }: Explanation): string {
  if (rows.length === 0) return 'No row of the batches that could be read has this key.';
  const counts = FATES.map((fate) => [fate, rows.filter((row) => row.fate === fate).length] as const);
  const parts = counts.flatMap(([fate, count]) =>
    count === 0 ? [] : [fate === 'repeat' ? plural(count, fate) : `${withCommas(count)} ${fate}`],
  );
  return `${plural(rows.length, 'row')}: ${parts.join(', ')}.`;
}
