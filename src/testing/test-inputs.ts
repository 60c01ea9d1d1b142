import { MillraceError } from '../base/errors.js';
import { checkOptions, invalidOption } from '../base/options.js';
import { Subject } from '../base/rx.js';
import { listOf, quote } from '../base/text.js';
import { fromObservable } from '../connectors/observable.js';
import type { Source } from '../contracts/source.js';
import type { SourcePlan } from '../engine/plan.js';

/** The sources of `testJob`. A backfill ends when a source behind it is first given rows. */
export class TestInputs {
  private readonly subjects: ReadonlyMap<string, InstanceType<typeof Subject<object>>>;
  private readonly ended = new Set<string>();

  constructor(private readonly sources: readonly SourcePlan[]) {
    this.subjects = new Map(sources.map(({ name }) => [name, new Subject<object>()]));
  }

  sourceFor(name: string): Source {
    return fromObservable(this.subjects.get(name) ?? new Subject(), { maxBuffered: Number.MAX_SAFE_INTEGER });
  }

  /** Checks the argument of `add`. Each function gives the rows of one round: first those of backfills that end now. */
  turnsOf(given: unknown): (() => void)[] {
    const byName = this.rowsByName(given);
    const ending = this.sources.flatMap(({ name, after = [] }) => (byName.get(name)?.length ? after : []));
    const backfills = this.sources
      .filter(({ name }) => ending.includes(name) && !this.ended.has(name))
      .sort((a, b) => (a.after?.length ?? 0) - (b.after?.length ?? 0));
    const give = (name: string): void => {
      for (const row of byName.get(name) ?? []) this.subjects.get(name)?.next(row);
      byName.delete(name);
    };
    const first = backfills.map(({ name }) => () => {
      for (const table of this.sources.filter(({ isTable, isBackfill, after }) => isTable && !isBackfill && !after))
        give(table.name);
      give(name);
      this.end(name);
    });
    return [...first, () => [...byName.keys()].forEach(give)];
  }

  /** Whether any was still open. */
  endBackfills(): boolean {
    const open = this.sources.filter(({ name, isBackfill }) => isBackfill && !this.ended.has(name));
    for (const { name } of open) this.end(name);
    return open.length > 0;
  }

  private end(name: string): void {
    this.ended.add(name);
    this.subjects.get(name)?.complete();
  }

  private rowsByName(given: unknown): Map<string, readonly object[]> {
    const names = [...this.subjects.keys()];
    if (Array.isArray(given) && names.length === 1) return new Map([[names[0], given]]);
    const entries =
      typeof given === 'object' && given !== null && !Array.isArray(given) ? Object.entries(given) : undefined;
    if (!entries || entries.some(([, rows]) => rows !== undefined && !Array.isArray(rows))) {
      const expected =
        names.length === 1 ? 'an array of rows' : `an object with an array of rows for any of ${listOf(names)}`;
      throw invalidOption('The first argument of add', given, expected);
    }
    checkOptions('add', given as object, names);
    const [late] = entries.find(([name, rows]) => this.ended.has(name) && rows?.length > 0) ?? [];
    if (late === undefined) return new Map(entries);
    throw new MillraceError(
      'INVALID_OPTION',
      `The backfill ${quote(late)} has ended, since the source behind it has had rows. Add its rows first.`,
    );
  }
}
