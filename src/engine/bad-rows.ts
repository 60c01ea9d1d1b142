import { MillraceError } from '../base/errors.js';
import { plural, quote, withCommas } from '../base/text.js';
import { originText } from '../columns/batch.js';
import type { Reject } from '../contracts/context.js';
import type { SourceBatch } from '../contracts/source.js';

function describeReject({ origin, reason }: Reject): string {
  return `${origin ? `${originText(origin)}: ` : ''}${reason}.`;
}

/** Once its batch `isPlanned`, a row is part of input that must not change. */
export function refuseRejects([first]: readonly Reject[], isPlanned: boolean): void {
  if (!first) return;
  const text = first.raw ?? first.values;
  throw new MillraceError(
    'BAD_ROW',
    `${describeReject(first)}${text === undefined ? '' : ` The row is ${quote(text)}.`}\n` +
      `${isPlanned ? 'Leave the input as it is, and run' : 'Mend the row, or run'} without strict (--strict) to have it set aside as rejected. Nothing of its batch was written.`,
  );
}

function refuseStart({ startError, origin }: Partial<Reject> = {}): void {
  if (startError)
    throw new MillraceError(startError.code, `${origin ? `${originText(origin)}: ` : ''}${startError.message}`);
}

/** For a first batch of records that nobody can edit. Odd ones are rejected, but if most are in doubt an option is lacking. */
export function refuseAmbiguous({ rows, rejects }: SourceBatch): void {
  const doubts = rejects.filter(({ startError }) => startError && startError.code !== 'LIMIT_EXCEEDED');
  if (doubts.length > rows.length) refuseStart(doubts[0]);
}

/** When most of a first batch cannot be read, the fault is in the options, and a checkpoint would only be in the way. */
export function refuseUnreadable({ rows, rejects, waitingRows = 0 }: SourceBatch): void {
  refuseStart(rejects.find((reject) => reject.startError));
  const readable = rows.length + waitingRows;
  if (rejects.length <= readable) return;
  throw new MillraceError(
    'UNREADABLE_INPUT',
    `${describeReject(commonest(rejects))}\n${withCommas(rejects.length)} of the first ${plural(readable + rejects.length, 'row')} cannot be read, ` +
      'so nothing was written. Correct the schema or the options, and run again.',
  );
}

/** The first of the kind of reject that is most common. */
function commonest(rejects: readonly Reject[]): Reject {
  const kinds = new Map<string, { first: Reject; count: number }>();
  for (const reject of rejects.slice(0, 1000)) {
    const kind = reject.reason.replace(/^".*?"|\d+/g, '');
    const { first = reject, count = 0 } = kinds.get(kind) ?? {};
    kinds.set(kind, { first, count: count + 1 });
  }
  return [...kinds.values()].reduce((a, b) => (b.count > a.count ? b : a)).first;
}

export function describeMostlyRejected(
  batchId: number,
  rejects: readonly Reject[],
  inputRows: number,
): string | undefined {
  if (rejects.length * 2 <= inputRows || rejects.length > inputRows) return undefined;
  return `Batch ${batchId} set aside ${withCommas(rejects.length)} of its ${plural(inputRows, 'row')}. ${describeReject(commonest(rejects))}`;
}
