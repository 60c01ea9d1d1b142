import type { SourceContext } from '../../contracts/source.js';

// With this much memory or more, the limits are those below. With less, they shrink in proportion.
const AMPLE_BYTES = 4 * 2 ** 30;

/** Long, wide or rejected rows end a batch early, so that its memory stays bounded. */
export interface BatchLimits {
  readonly inputBytes: number;
  readonly cells: number;
  readonly rejectedBytes: number;
  /** How far past a batch to decode, in search of evidence for the schema or of an older row. */
  readonly lookaheadBytes: number;
  /** The share of the usual million rows in a batch. */
  readonly rowShare: number;
  /** The share of the usual read-ahead window. */
  readonly windowShare: number;
}

export function batchLimitsFor({ budget, readAheadShare }: SourceContext): BatchLimits {
  const share = Math.min(1, (budget?.memoryBytes ?? AMPLE_BYTES) / AMPLE_BYTES);
  return {
    inputBytes: share * 256 * 2 ** 20,
    cells: share * 2 ** 25,
    rejectedBytes: share * 32 * 2 ** 20,
    lookaheadBytes: share * 64 * 2 ** 20,
    rowShare: Math.min(1, 4 * share),
    windowShare: readAheadShare ?? Math.min(1, 2 * share),
  };
}
