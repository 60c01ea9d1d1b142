import { randomInt } from 'node:crypto';
import { ByteWriter } from '../../base/bytes.js';
import type { Cache } from '../../contracts/storage.js';
import type { Version } from '../store.js';
import { Run, type RunInfo, RunIterator } from './run.js';
import { type EntryIterator, writeRun } from './run-writer.js';

/** The JSON of page 0. A cache with another `layout` is dropped and rebuilt, so it needs no migration. */
type Manifest = {
  readonly layout: number;
  readonly seed: number;
  readonly version?: Version;
  readonly runs: RunInfo[];
};

const LAYOUT = 2;
const FAN_IN = 6;

/** The runs of one cache. A key is live in at most one of them. */
export class Runs {
  all: Run[];
  version: Version | undefined;
  /** The seed of the keys' hashes. It is random, so that no input can be crafted to collide. */
  readonly seed: number;
  private nextPage: number;
  private readonly dropped: Run[] = [];

  constructor(private readonly cache: Cache) {
    const page = new ByteWriter();
    const stored: Manifest | undefined = cache.read(0, page) ? JSON.parse(page.written().toString()) : undefined;
    const { seed = randomInt(2 ** 31), version, runs = [] } = stored?.layout === LAYOUT ? stored : {};
    this.seed = seed;
    this.version = version;
    this.all = runs.map((info) => Run.load(cache, info));
    this.nextPage = this.all.at(-1)?.endPage ?? 1;
    // Pages beyond the manifest's runs were left by a save whose process died.
    cache.remove(this.nextPage, Number.MAX_SAFE_INTEGER);
  }

  total(of: 'size' | 'bytes'): number {
    return this.all.reduce((sum, { info }) => sum + info[of], 0);
  }

  clear(): void {
    this.drop(this.all);
    this.version = undefined;
  }

  /** Flushes entries to a new run, and compacts. The manifest is written last, so a crash leaves all or nothing. */
  async add(entries: EntryIterator, version: Version | undefined): Promise<void> {
    const { cache } = this;
    await this.write([entries]);
    for (let runs = this.pickCompaction(); runs; runs = this.pickCompaction()) {
      await cache.commit();
      await this.write(runs.map((run) => new RunIterator(run)));
      this.drop(runs);
    }
    await cache.commit();
    for (const run of this.dropped.splice(0)) cache.remove(run.info.page, run.endPage);
    for (const run of this.all) run.saveIndex();
    const manifest: Manifest = { layout: LAYOUT, seed: this.seed, version, runs: this.all.map(({ info }) => info) };
    cache.write(0, Buffer.from(JSON.stringify(manifest)));
    await cache.commit();
    this.version = version;
  }

  private async write(sources: readonly EntryIterator[]): Promise<void> {
    const run = await writeRun(this.cache, this.nextPage, sources);
    this.nextPage = run.endPage;
    this.all.push(run);
    this.drop(this.all.filter(({ info }) => info.size === 0));
  }

  private drop(runs: readonly Run[]): void {
    this.dropped.push(...runs);
    this.all = this.all.filter((run) => !runs.includes(run));
  }

  /** Size-tiered compaction: picks a tier that has `FAN_IN` runs, or else a run that is mostly tombstones. */
  private pickCompaction(): Run[] | undefined {
    const tierOf = ({ info }: Run): number => Math.floor(Math.log(info.size) / Math.log(FAN_IN));
    const groups = this.all.map((run) => this.all.filter((other) => tierOf(other) === tierOf(run)));
    const sparse = this.all.find(({ info }) => 4 * info.size < info.count);
    return groups.find((runs) => runs.length >= FAN_IN) ?? (sparse && [sparse]);
  }
}
