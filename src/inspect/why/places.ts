import { lowerBound } from '../../base/search.js';
import type { RowOrigin } from '../../columns/batch.js';

/** The real origins of rows by their ids, as runs of consecutive lines. When there are too many runs, the older half goes. */
export class Places {
  private readonly firstIds: number[] = [];
  private readonly firstLines: number[] = [];
  private readonly sources: (string | undefined)[] = [];

  constructor(private readonly maxRuns: number) {}

  /** Ids must rise, and only those that were added may be asked for. */
  add(id: number, origin: RowOrigin | undefined): void {
    const { firstIds, firstLines, sources } = this;
    const last = firstIds.length - 1;
    const isNext = !origin || Object.is(origin.line, firstLines[last] + id - firstIds[last]);
    if (last >= 0 && isNext && origin?.source === sources[last]) return;
    if (last >= this.maxRuns) for (const list of [firstIds, firstLines, sources]) list.splice(0, last >>> 1);
    firstIds.push(id);
    firstLines.push(origin?.line ?? 0);
    sources.push(origin?.source);
  }

  get(id: number): RowOrigin | undefined {
    const run = lowerBound(this.firstIds, id + 1) - 1;
    const source = this.sources[run];
    return source === undefined ? undefined : { source, line: this.firstLines[run] + id - this.firstIds[run] };
  }
}
