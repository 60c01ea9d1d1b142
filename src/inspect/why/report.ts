import { plural, withCommas } from '../../base/text.js';
import { originText } from '../../columns/batch.js';
import { timeText } from '../state-text.js';
import type { Explanation, Outcome, TracedCall, TracedRow } from './explanation.js';
import { FATES } from './fates.js';

const MAX_ROWS_OF_CALL = 20;

/** A line of `why --json`. The row is JSON already, and is spliced in so that long numbers keep their digits. */
export function rowJson({ task, batchId, json, fate, origin, detail, matched, source, outputs }: TracedRow): string {
  const rest = JSON.stringify({
    fate,
    source,
    place: origin && originText(origin),
    detail: detail || undefined,
    matched,
    outputs:
      outputs &&
      Object.fromEntries(outputs.map(({ output, ...each }) => [output, { ...each, detail: each.detail || undefined }])),
    task,
  });
  return `{"batchId":${batchId},"row":${json},${rest.slice(1)}`;
}

const outcomeText = ({ fate, detail }: Outcome): string => `${fate}${detail && ` ${detail}`}`;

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
  const sourceWidth = rows.reduce((widest, { source }) => Math.max(widest, source ? source.length + 2 : 0), 0);
  const inOrder = [...batches.values()].sort(
    (a, b) => tasks.indexOf(a.task) - tasks.indexOf(b.task) || a.batchId - b.batchId,
  );
  for (const batch of inOrder) {
    yield `Batch ${batch.batchId}${batch.task && ` of ${batch.task}`}`;
    for (const row of batch.rows) {
      const line = `  ${(row.source ?? '').padEnd(sourceWidth)}${originOf(row).padEnd(width)}  ${row.json}`;
      yield row.outputs ? line : `${line}  ${outcomeText(row)}`;
      for (const each of row.outputs ?? []) yield `    ${each.output}: ${outcomeText(each)}`;
    }
    for (const call of batch.calls) yield* callLines(call);
  }
}

/** The totals, in a line for each output. */
export function summaryLines({ rows }: Explanation): string[] {
  if (rows.length === 0) return ['No row of the batches that could be read has this key.'];
  const byOutput = new Map<string, Outcome[]>();
  for (const row of rows)
    for (const each of row.outputs ?? []) byOutput.get(each.output)?.push(each) ?? byOutput.set(each.output, [each]);
  if (byOutput.size === 0) return [totalsOf(rows)];
  return Array.from(byOutput, ([output, outcomes]) => `${output}: ${totalsOf(outcomes)}`);
}

function totalsOf(rows: readonly Outcome[]): string {
  const counts = FATES.map((fate) => [fate, rows.filter((row) => row.fate === fate).length] as const);
  const parts = counts.flatMap(([fate, count]) =>
    count === 0 ? [] : [fate === 'repeat' ? plural(count, fate) : `${withCommas(count)} ${fate}`],
  );
  return `${plural(rows.length, 'row')}: ${parts.join(', ')}.`;
}
