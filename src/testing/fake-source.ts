import { type Json, stringifyExactly } from '../base/json.js';
import type { AnyRow } from '../columns/row-reader.js';
import { LoggedInput } from '../connectors/reading/logged-input.js';
import type { ReaderState } from '../connectors/reading/reader-state.js';
import type { Source, SourceBatch, SourceContext, SourceReader } from '../contracts/source.js';
import type { SourcePlan } from '../engine/plan.js';
import type { Step } from './recovery/scenarios.js';

type Split = { readonly bytes: Buffer; readonly line: number };

/** A fake for each of a job's sources. A backfill holds its rows of all `steps` from the start. */
export class FakeSources {
  private readonly fakes: readonly FakeSource[];

  constructor(
    private readonly plans: readonly SourcePlan[],
    steps: readonly Pick<Step, 'rows'>[],
    isLogged: boolean,
  ) {
    this.fakes = plans.map(({ isBackfill }, i) => {
      const fake = new FakeSource(isLogged, isBackfill);
      if (isBackfill) fake.append(steps.flatMap(({ rows }) => rowsOf(rows, i)));
      return fake;
    });
  }

  readonly sourceFor = ({ name }: SourcePlan): Source => this.fakes[this.plans.findIndex((plan) => plan.name === name)];

  /** A bad line goes to the last source that is no backfill. */
  append({ rows, hasBadLine }: Pick<Step, 'rows' | 'hasBadLine'>): void {
    const last = this.plans.findLastIndex(({ isBackfill }) => !isBackfill);
    for (const [i, fake] of this.fakes.entries())
      if (!this.plans[i].isBackfill) fake.append(rowsOf(rows, i), hasBadLine && i === last);
  }
}

function rowsOf(rows: Step['rows'], source: number): AnyRow[] {
  return rows.flatMap((each) => (each.source === source ? [each.row] : []));
}

/** A scenario's input, with a split for each step. After a restart, it gives each split that has no committed position. */
export class FakeSource implements Source {
  readonly kind = 'source';
  readonly type = 'memory';
  private readonly splits = new Map<string, Split>();
  private lines = 0;

  /** A source that `ends` has finished once it has given all that it has. */
  constructor(
    private readonly isLogged: boolean,
    private readonly ends = false,
  ) {}

  append(rows: readonly AnyRow[], hasBadLine = false): void {
    const lines = [...rows.map((row) => stringifyExactly(row, String)), ...(hasBadLine ? ['not a row'] : [])];
    if (lines.length > 0)
      this.splits.set(`part ${this.splits.size}`, { bytes: Buffer.from(`${lines.join('\n')}\n`), line: this.lines });
    this.lines += lines.length;
  }

  identify(): readonly string[] {
    return ['a test'];
  }

  async open(context: SourceContext<Json, ReaderState>): Promise<SourceReader<Json, ReaderState>> {
    const loggedInput = new LoggedInput(context.sourceName ?? 'input', context);
    const done = new Set(context.positions.keys());
    const batchOf = (split: string, batch: SourceBatch<Json, ReaderState>): typeof batch => {
      done.add(split);
      const ranges = batch.ranges.map((range) => ({ ...range, split }));
      return { ...batch, ranges, moved: new Map([[split, true]]), input: this.isLogged ? batch.input : undefined };
    };
    const { ends, splits } = this;
    let polled: [string, Split][] = [];
    return {
      resolvedSchema: loggedInput.resolvedSchema,
      get finished() {
        return ends && done.size === splits.size;
      },
      poll: async () => {
        polled = [...splits].filter(([name]) => !done.has(name));
      },
      next: async () => {
        const unread = polled.shift();
        if (!unread) return undefined;
        const [split, { bytes, line }] = unread;
        const chunk = loggedInput.chunkOfBytes(bytes, { dialect: { format: 'json', framing: 'lines' }, line });
        loggedInput.batcher.start([chunk].values());
        const batch = await loggedInput.next();
        return batch && { ...batchOf(split, batch), isLast: polled.length === 0 };
      },
      replay: async (plan) => {
        const [{ split }] = plan.ranges;
        const input = this.isLogged ? plan.input : [this.splits.get(split)?.bytes as Buffer];
        return batchOf(split, await loggedInput.replay({ ...plan, input }));
      },
      close: () => loggedInput.close(),
    };
  }
}
