import { plural, printable, withCommas } from '../base/text.js';
import type { Trigger } from '../engine/plan.js';
import type { Job } from '../stream/job.js';
import { clearStatus, say, showStatus } from './terminal.js';

/** Runs a job to its end, with a progress line and a summary. With `json`, the summary goes to standard output. */
export async function runAndReport(job: Job, json: boolean, trigger?: Trigger): Promise<void> {
  const total = { inputRows: 0, outputRows: 0, rejectedRows: 0, lateRows: 0, heldRows: 0, batches: 0 };
  const counts = (): string => {
    const others = Object.entries({ rejected: total.rejectedRows, late: total.lateRows, held: total.heldRows });
    const setAside = others.map(([name, count]) => (count > 0 ? `, ${withCommas(count)} ${name}` : '')).join('');
    return `${plural(total.inputRows, 'row')} in, ${withCommas(total.outputRows)} out${setAside}, ${plural(total.batches, 'batch', 'batches')}`;
  };
  const started = performance.now();
  const query = await job.launch({ trigger, log: say });
  showStatus('Waiting for the first batch');
  query.progress$.subscribe((progress) => {
    for (const count of ['inputRows', 'outputRows', 'rejectedRows', 'lateRows'] as const)
      total[count] += progress[count];
    total.heldRows = progress.heldRows;
    total.batches++;
    const rate = Math.round((1000 * progress.inputRows) / Math.max(1, progress.durationMs));
    showStatus(`${counts()}, ${withCommas(rate)} rows/s`);
  });
  await query.awaitTermination().finally(clearStatus);
  total.heldRows = query.heldRows;
  if (json) process.stdout.write(`${JSON.stringify(total)}\n`);
  const folders = job.plan.sinks.flatMap((sink) => sink.folder ?? []);
  const seconds = ((performance.now() - started) / 1000).toFixed(2);
  say(
    total.batches === 0
      ? 'No new input.'
      : printable(
          `${counts()}, ${seconds} s.${folders.length > 0 ? ` The output is in ${folders.join(' and ')}.` : ''}`,
        ),
  );
  const { folder } = job.plan.rejects;
  if (total.rejectedRows + total.lateRows > 0 && folder !== undefined)
    say(printable(`The rows that were set aside, and their reasons, are in ${folder}.`));
}
