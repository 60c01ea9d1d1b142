import { inspect, isDeepStrictEqual } from 'node:util';
import { directSink } from '../../connectors/direct-sinks.js';
import { rejectLine } from '../../connectors/folders/rejected.js';
import type { RejectSink, SinkProvider } from '../../contracts/sink.js';
import { jsonLine } from '../../formats/json/write.js';
import type { StateEntry } from '../state-entries.js';
import { showLines, Violation } from './violations.js';

export type OutputKind = 'rows' | 'rejected rows';

/** The job's output in one run, batch by batch. Each attempt at a batch is compared with the `reference` at once. */
export class ExpectedOutput {
  /** The ids of the batches that ran the job. Flushes take ids too, so the ids differ from run to run. */
  private readonly ids: number[] = [];
  private readonly lines: Record<OutputKind, string[][]> = { rows: [], 'rejected rows': [] };
  private readonly states: StateEntry[][] = [];

  constructor(
    private readonly reference: ExpectedOutput | undefined,
    private readonly logEvent: (line: () => string) => void,
  ) {}

  get lastStarted(): number {
    return this.ids.at(-1) ?? -1;
  }

  get sink(): SinkProvider {
    return directSink('expected', async (batch, batchId) => {
      const lineOf = jsonLine(batch);
      this.check(
        'rows',
        batchId,
        Array.from({ length: batch.length }, (_, row) => lineOf(row)),
      );
    });
  }

  wrapRejects(rejects: RejectSink): RejectSink {
    const open: RejectSink['open'] = async (context) => {
      const writer = await rejects.open(context);
      return {
        ...writer,
        stage: async (epoch, content, reject) => {
          this.check('rejected rows', epoch.batchId, content.map(rejectLine));
          return writer.stage(epoch, content, reject);
        },
      };
    };
    return { ...rejects, open };
  }

  batchesUpTo(batchId: number): number {
    return this.ids.findLastIndex((id) => id <= batchId) + 1;
  }

  countUpTo(kind: OutputKind, batchId: number): number {
    return this.lines[kind].slice(0, this.batchesUpTo(batchId)).reduce((sum, { length }) => sum + length, 0);
  }

  checkState(state: StateEntry[]): void {
    const expected = this.reference?.states[this.states.length] ?? state;
    this.states.push(state);
    if (isDeepStrictEqual(state, expected)) return;
    const difference = (entries: StateEntry[], others: StateEntry[]): string =>
      showLines(
        entries
          .filter((entry) => !others.some((other) => isDeepStrictEqual(entry, other)))
          .map((entry) => inspect(entry, { depth: 6, breakLength: Number.POSITIVE_INFINITY, compact: true })),
      );
    throw differs('The state differs.', difference(expected, state), difference(state, expected));
  }

  private check(kind: OutputKind, batchId: number, lines: string[]): void {
    if (batchId > this.lastStarted) this.ids.push(batchId);
    const index = this.batchesUpTo(batchId) - 1;
    const expected = this.reference?.lines[kind][index] ?? lines;
    this.lines[kind][index] = lines;
    if (kind === 'rows' || lines.length > 0)
      this.logEvent(() => `Batch ${batchId} ${kind === 'rows' ? 'gives' : 'rejects'} ${showLines(lines)}`);
    if (!isDeepStrictEqual(lines, expected))
      throw differs(`The ${kind} of batch ${batchId} differ.`, showLines(expected), showLines(lines));
  }
}

function differs(what: string, expected: string, found: string): Violation {
  return new Violation(`${what}\n  Expected: ${expected}\n  Found:    ${found}`, { blamesJob: true });
}
