import { randomInt } from 'node:crypto';
import { ByteWriter } from '../../base/bytes.js';
import type { Cache } from '../../contracts/storage.js';
import type { Version } from '../store.js';
import { Cursor, Run, type RunInfo } from './run.js';
import { type Entries, writeRun } from './run-writer.js';

/** Page 0. A cache of another layout is dropped, and so needs no migration. */
type Contents = {
  readonly layout: number;
  readonly seed: number;
  readonly version?: Version;
  readonly runs: RunInfo[];
};

const LAYOUT = 1;
const FAN_IN = 6;

/** The runs of one cache. A key is in one of them at most. */
export class Runs {
  all: Run[];
  version: Version | undefined;
  /** Of the hashes. Unpredictable, so that no input can be prepared to collide. */
  readonly seed: number;
  private nextPage: number;
  private readonly dropped: Run[] = [];

  constructor(private readonly cache: Cache) {
    const page = new ByteWriter();
    const stored: Contents | undefined = cache.read(0, page) ? JSON.parse(page.written().toString()) : undefined;
    const { seed = randomInt(2 ** 31), version, runs = [] } = stored?.layout === LAYOUT ? stored : {};
    this.seed = seed;
    this.version = version;
    this.all = runs.map((info) => Run.load(cache, info));
    this.nextPage = this.all.at(-1)?.endPage ?? 1;
    // What a save had written when its process died.
    cache.remove(this.nextPage, Number.MAX_SAFE_INTEGER);
  }

  total(of: 'size' | 'bytes'): number {
    return this.all.reduce((sum, { info }) => sum + info[of], 0);
  }

  clear(): void {
    this.drop(this.all);
    this.version = undefined;
  }

  /** Makes a run of these, and merges runs so that they stay few. A restart finds all of that, or none. */
  async add(entries: Entries, version: Version | undefined): Promise<void> {
    const { cache } = this;
    await this.write([entries]);
    for (let runs = this.toMerge(); runs; runs = this.toMerge()) {
      await cache.commit();
      await this.write(runs.map((run) => new Cursor(run)));
      this.drop(runs);
    }
    await cache.commit();
    for (const run of this.dropped.splice(0)) cache.remove(run.info.page, run.endPage);
    for (const run of this.all) run.save();
    const contents: Contents = { layout: LAYOUT, seed: this.seed, version, runs: this.all.map(({ info }) => info) };
    cache.write(0, Buffer.from(JSON.stringify(contents)));
    await cache.commit();
    this.version = version;
  }

  private async write(sources: readonly Entries[]): Promise<void> {
    const run = await writeRun(this.cache, this.nextPage, sources);
    this.nextPage = run.endPage;
    this.all.push(run);
    this.drop(this.all.filter(({ info }) => info.size === 0));
  }

  private drop(runs: readonly Run[]): void {
    this.dropped.push(...runs);
    this.all = this.all.filter((run) => !runs.includes(run));
  }

  /** Runs of about one size, once there are enough of them. Or one that is mostly gone. */
  private toMerge(): Run[] | undefined {
    const tierOf = ({ info }: Run): number => Math.floor(Math.log(info.size) / Math.log(FAN_IN));
    const groups = this.all.map((run) => this.all.filter((other) => tierOf(other) === tierOf(run)));
    const sparse = this.all.find(({ info }) => 4 * info.size < info.count);
    return groups.find((runs) => runs.length >= FAN_IN) ?? (sparse && [sparse]);
  }
}
