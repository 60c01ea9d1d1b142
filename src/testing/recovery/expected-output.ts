import { inspect, isDeepStrictEqual } from 'node:util';
import { quote } from '../../base/text.js';
import { directSink } from '../../connectors/direct-sinks.js';
import { rejectLine } from '../../connectors/folders/rejected.js';
import type { RejectSink, SinkProvider } from '../../contracts/sink.js';
import { DEFAULT_OUTPUT } from '../../engine/graph.js';
import { jsonLine } from '../../formats/json/write.js';
import type { StateEntry } from '../state-entries.js';
import { showLines, Violation } from './violations.js';

export const REJECTED = Symbol('rejected rows');

/** The name of an output, or the rejected rows. */
export type OutputKind = string | typeof REJECTED;

/** The job's output in one run, batch by batch. Each attempt at a batch is compared with the `reference` at once. */
export class ExpectedOutput {
  /** The ids of the batches that ran the job. Flushes take ids too, so the ids differ from run to run. */
  private readonly ids: number[] = [];
  private readonly lines = new Map<OutputKind, string[][]>();
  private readonly states: StateEntry[][] = [];

  constructor(
    private readonly reference: ExpectedOutput | undefined,
    private readonly logEvent: (line: () => string) => void,
  ) {}

  get lastStarted(): number {
    return this.ids.at(-1) ?? -1;
  }

  sinkFor(output: string): SinkProvider {
    return directSink('expected', async (batch, batchId) => {
      const lineOf = jsonLine(batch);
      this.check(
        output,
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
          this.check(REJECTED, epoch.batchId, content.map(rejectLine));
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
    return this.linesOf(kind)
      .slice(0, this.batchesUpTo(batchId))
      .reduce((sum, { length }) => sum + length, 0);
  }

  /** How many rows the sinks have refused. */
  get refused(): number {
    return this.linesOf(REJECTED)
      .flat()
      .filter((line) => line.startsWith('{"kind":"refused"')).length;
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
    const expected = this.reference?.linesOf(kind)[index] ?? lines;
    this.linesOf(kind)[index] = lines;
    const named = kind === REJECTED || kind === DEFAULT_OUTPUT ? '' : ` for ${quote(kind)}`;
    if (kind !== REJECTED || lines.length > 0)
      this.logEvent(() => `Batch ${batchId} ${kind === REJECTED ? 'rejects' : 'gives'}${named} ${showLines(lines)}`);
    if (isDeepStrictEqual(lines, expected)) return;
    const what = `The ${kind === REJECTED ? 'rejected rows' : 'rows'} of batch ${batchId}${named} differ.`;
    throw differs(what, showLines(expected), showLines(lines));
  }

  private linesOf(kind: OutputKind): string[][] {
    if (!this.lines.has(kind)) this.lines.set(kind, []);
    return this.lines.get(kind) as string[][];
  }
}

function differs(what: string, expected: string, found: string): Violation {
  return new Violation(`${what}\n  Expected: ${expected}\n  Found:    ${found}`, { blamesJob: true });
}
