import { MillraceError } from '../base/errors.js';
import { plural, quote, withCommas } from '../base/text.js';
import { placeText } from '../columns/batch.js';
import type { Reject } from '../contracts/context.js';
import type { SourceBatch } from '../contracts/source.js';

function describeReject({ place, reason }: Reject): string {
  return `${place ? `${placeText(place)}: ` : ''}${reason}.`;
}

export function refuseRejects([first]: readonly Reject[]): void {
  if (!first) return;
  const text = first.raw ?? first.values;
  throw new MillraceError(
    'BAD_ROW',
    `${describeReject(first)}${text === undefined ? '' : ` The row is ${quote(text)}.`}\n` +
      'Mend the row, or run without strict (--strict) to have it set aside as rejected. Nothing of its batch was written.',
  );
}

/** When most of a first batch cannot be read, the fault is in the options, and a checkpoint would only be in the way. */
export function refuseUnreadable({ rows, rejects }: SourceBatch): void {
  if (rejects.length <= rows.length) return;
  throw new MillraceError(
    'UNREADABLE_INPUT',
    `${describeReject(commonest(rejects))}\n${withCommas(rejects.length)} of the first ${plural(rows.length + rejects.length, 'row')} cannot be read, ` +
      'so nothing was written. Correct the schema or the options, and run again.',
  );
}

/** The first of the kind of reject that is most common. */
function commonest(rejects: readonly Reject[]): Reject {
  const kinds = new Map<string, Reject[]>();
  for (const reject of rejects.slice(0, 1000)) {
    const kind = reject.reason.replace(/^".*?"|\d+/g, '');
    kinds.set(kind, [...(kinds.get(kind) ?? []), reject]);
  }
  return [...kinds.values()].reduce((a, b) => (b.length > a.length ? b : a))[0];
}

export function describeMostlyRejected(
  batchId: number,
  rejects: readonly Reject[],
  inputRows: number,
): string | undefined {
  if (rejects.length * 2 <= inputRows || rejects.length > inputRows) return undefined;
  return `Batch ${batchId} set aside ${withCommas(rejects.length)} of its ${plural(inputRows, 'row')}. ${describeReject(commonest(rejects))}`;
}
