import { type Json, stringifyExactly } from '../base/json.js';
import { LoggedInput } from '../connectors/reading/logged-input.js';
import type { ReaderState } from '../connectors/reading/reader-state.js';
import type { Source, SourceBatch, SourceContext, SourceReader } from '../contracts/source.js';
import type { Step } from './recovery/scenarios.js';

/** A scenario's input, with a split for each step. After a restart, it gives each split that has no committed position. */
export class FakeSource implements Source {
  readonly kind = 'source';
  readonly type = 'memory';
  private readonly splits = new Map<string, { readonly bytes: Buffer; readonly line: number }>();
  private lines = 0;

  constructor(private readonly isLogged: boolean) {}

  append({ rows, hasBadLine }: Pick<Step, 'rows' | 'hasBadLine'>): void {
    const lines = [...rows.map((row) => stringifyExactly(row, String)), ...(hasBadLine ? ['not a row'] : [])];
    if (lines.length > 0)
      this.splits.set(`part ${this.splits.size}`, { bytes: Buffer.from(`${lines.join('\n')}\n`), line: this.lines });
    this.lines += lines.length;
  }

  identify(): readonly string[] {
    return ['a test'];
  }

  async open(context: SourceContext<Json, ReaderState>): Promise<SourceReader<Json, ReaderState>> {
    const loggedInput = new LoggedInput('input', context);
    const done = new Set(context.positions.keys());
    const batchOf = (split: string, batch: SourceBatch<Json, ReaderState>): typeof batch => {
      done.add(split);
      const ranges = batch.ranges.map((range) => ({ ...range, split }));
      return { ...batch, ranges, moved: new Map([[split, true]]), input: this.isLogged ? batch.input : undefined };
    };
    return {
      resolvedSchema: loggedInput.resolvedSchema,
      finished: false,
      poll: async () => undefined,
      next: async () => {
        const unread = [...this.splits].find(([name]) => !done.has(name));
        if (!unread) return undefined;
        const [split, { bytes, line }] = unread;
        const chunk = loggedInput.chunkOfBytes(bytes, { dialect: { format: 'json', framing: 'lines' }, line });
        loggedInput.batcher.start([chunk].values());
        const batch = await loggedInput.next();
        return batch && batchOf(split, batch);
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
