import { inspect, isDeepStrictEqual } from 'node:util';
import { directSink } from '../connectors/direct-sinks.js';
import { rejectLine } from '../connectors/folders/rejected.js';
import type { RejectSink, SinkProvider } from '../contracts/sink.js';
import { jsonLine } from '../formats/json/write.js';
import { Finding, showLines } from './findings.js';
import type { StateEntry } from './state-entries.js';

export type Side = 'rows' | 'rejected rows';

/** What the job gave in one run, batch by batch. Each attempt at a batch is held to the `reference` as it comes. */
export class ExpectedOutput {
  /** Of the batches that ran the job. Those that only publish have ids too, and differ from run to run. */
  private readonly ids: number[] = [];
  private readonly lines: Record<Side, string[][]> = { rows: [], 'rejected rows': [] };
  private readonly states: StateEntry[][] = [];

  constructor(
    private readonly reference: ExpectedOutput | undefined,
    private readonly tell: (line: () => string) => void,
  ) {}

  get lastBegun(): number {
    return this.ids.at(-1) ?? -1;
  }

  get sink(): SinkProvider {
    return directSink('ledger', async (batch, batchId) => {
      const lineOf = jsonLine(batch);
      this.note(
        'rows',
        batchId,
        Array.from({ length: batch.length }, (_, row) => lineOf(row)),
      );
    });
  }

  around(rejects: RejectSink): RejectSink {
    const open: RejectSink['open'] = async (context) => {
      const writer = await rejects.open(context);
      return {
        ...writer,
        stage: async (epoch, content, reject) => {
          this.note('rejected rows', epoch.batchId, content.map(rejectLine));
          return writer.stage(epoch, content, reject);
        },
      };
    };
    return { ...rejects, open };
  }

  batchesUpTo(batchId: number): number {
    return this.ids.findLastIndex((id) => id <= batchId) + 1;
  }

  countUpTo(side: Side, batchId: number): number {
    return this.lines[side].slice(0, this.batchesUpTo(batchId)).reduce((sum, { length }) => sum + length, 0);
  }

  noteState(state: StateEntry[]): void {
    const expected = this.reference?.states[this.states.length] ?? state;
    this.states.push(state);
    if (isDeepStrictEqual(state, expected)) return;
    const apart = (own: StateEntry[], others: StateEntry[]): string =>
      showLines(
        own
          .filter((entry) => !others.some((other) => isDeepStrictEqual(entry, other)))
          .map((entry) => inspect(entry, { depth: 6, breakLength: Number.POSITIVE_INFINITY, compact: true })),
      );
    throw differs('The state differs.', apart(expected, state), apart(state, expected));
  }

  private note(side: Side, batchId: number, lines: string[]): void {
    if (batchId > this.lastBegun) this.ids.push(batchId);
    const index = this.batchesUpTo(batchId) - 1;
    const expected = this.reference?.lines[side][index] ?? lines;
    this.lines[side][index] = lines;
    if (side === 'rows' || lines.length > 0)
      this.tell(() => `Batch ${batchId} ${side === 'rows' ? 'gives' : 'rejects'} ${showLines(lines)}`);
    if (!isDeepStrictEqual(lines, expected))
      throw differs(`The ${side} of batch ${batchId} differ.`, showLines(expected), showLines(lines));
  }
}

function differs(what: string, expected: string, found: string): Finding {
  return new Finding(`${what}\n  Expected: ${expected}\n  Found:    ${found}`, { isOfTheJob: true });
}
