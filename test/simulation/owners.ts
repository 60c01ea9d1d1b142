// Several owners run one task on a simulated object store. They are paused, killed and woken, answers get lost,
// and uploads expire.
import { deepEqual, equal, fail, match, ok } from 'node:assert/strict';
import { setImmediate as settle } from 'node:timers/promises';
import { foreachBatch, fromObservable, readStream, t, toJsonLines } from 'millrace';
import { NEVER, Subscription } from 'rxjs';
import { RowWriter } from '../../src/columns/row-writer.js';
import { realEnvironment } from '../../src/engine/process.js';
import { Task } from '../../src/engine/task.js';
import { seededRandom } from '../../src/testing/volatile-files.js';
import { changeSource, mapSinks, overlay, wrapSink } from '../support/seams.js';
import { ObjectStore } from './object-store.js';

const [ROWS, KEYS] = [36, 3];
const schema = { n: t.int(), key: t.int() };
const output = { n: t.int(), by: t.int(), after: t.int() };
const isBad = (n) => n % 7 === 6;

/** The numbers up to `upTo()`, in batches whose size differs from owner to owner. */
function counter(random, upTo, isLogged) {
  const fields = Object.keys(schema).map((name) => ({ name, type: 'int', nullable: false }));
  const open = async ({ positions }) => {
    let next = positions.get('numbers') ?? 0;
    const read = (from, to) => {
      const [rows, rejects] = [new RowWriter(fields), []];
      for (let n = from; n < to; n++)
        isBad(n) ? rejects.push({ reason: 'bad', raw: `${n}` }) : rows.add({ n, key: n % KEYS });
      next = to;
      const [ranges, moved] = [[{ split: 'numbers', from, to }], new Map([['numbers', to]])];
      const input = isLogged ? [Buffer.from(`${to}`)] : undefined;
      return { ranges, moved, rows: rows.finish(), rejects, readerState: null, input };
    };
    return {
      resolvedSchema: { fields, roles: { key: [], time: [], value: [] } },
      poll: async () => undefined,
      next: async () => (next < upTo() ? read(next, Math.min(upTo(), next + 1 + random(3))) : undefined),
      replay: async ({ ranges: [{ from, to }], input }) => read(from, input ? Number(input[0]) : to),
      close: async () => undefined,
    };
  };
  return { kind: 'source', identify: () => ['numbers'], open };
}

class Story {
  now = 0;
  rows = ROWS;
  owners = [];
  finding;
  /** By batch: the first commit that was ever stored, the rows that it was run with, and the owner that announced it. */
  commits = new Map();
  inputs = new Map();
  winners = new Map();
  published = { out: [], rejected: [] };
  floor = 0;
  /** The keys of the uploads that have expired, by id. */
  expired = new Map();
  /** The id of each upload's canary, as commits and records name it. */
  canaries = new Map();
  /** By key: what readers were last given, by which upload, and whether a consumer took it. */
  seen = new Map();
  /** For a break that has to remember something from one owner to the next. */
  shared = new Map();

  /** `seams` wrap what each owner is given, as owner-breaks.ts describes. */
  constructor(seed, seams, store = new ObjectStore({ copies: seed % 5 > 0 })) {
    this.seams = seams;
    this.random = seededRandom(seed);
    this.store = store;
    this.rollAfter = [0, 0, 40][this.random(3)];
    this.isLogged = this.random(4) === 0;
    this.isInGroup = store.honoursConditions && this.random(2) === 0;
    this.expires = this.random(2) === 0;
    store.onWrite = (key, bytes, upload) => this.check(() => this.watch(key, bytes.toString(), upload));
  }

  check(assertion) {
    try {
      assertion();
    } catch (error) {
      this.finding ??= error;
    }
  }

  watch(key, text, upload) {
    const [, folder, name] = /^(\w+)\/(.*)$/.exec(key);
    if (name.startsWith('commits/') && !this.commits.has(key)) this.commits.set(key, text);
    this.noteCanaries(name, text);
    if (name === 'floor') {
      ok(Number.parseInt(text, 10) >= this.floor, 'The floor was lowered.');
      this.floor = Number.parseInt(text, 10);
    }
    const isCommitted = (part) => [...this.commits.values()].some((commit) => commit.includes(part));
    const [, marker] = /^\.millrace-batch-(\d+-(?!start).*)/.exec(name) ?? [];
    if (marker) ok(isCommitted(marker), `The marker ${key} names an attempt that is not committed.`);
    if (!name.endsWith('.jsonl')) return;
    ok(isCommitted(name), `A reader saw ${key}, which is not committed.`);
    const before = this.seen.get(key);
    const isTaken = this.random(3) === 0;
    this.seen.set(key, { text, upload, isTaken });
    if (isTaken) this.store.objects.delete(key);
    if (!before) return void this.published[folder].push(...text.trim().split('\n').map(JSON.parse));
    // Without its canary, nothing in the store tells a file that was taken from one that never came.
    ok(before.isTaken && this.expired.has(this.canaries.get(before.upload)), `${key} came again.`);
    equal(text, before.text, `${key} came with other rows.`);
  }

  noteCanaries(name, text) {
    if (name.includes('-upload-')) this.canaries.set(JSON.parse(text).id, JSON.parse(text).canary);
    if (!name.startsWith('commits/')) return;
    for (const { files = [], backups } of Object.values(JSON.parse(text).receipts).filter(Boolean))
      for (const [i, [id]] of files.entries()) this.canaries.set(id, backups[i][1]);
  }

  /** All uploads expire, or some. Those to one key go oldest first. */
  expire() {
    const { store, random } = this;
    const all = random(2) === 0;
    for (const { key } of [...store.uploads.values()].filter(() => all || random(2) === 0))
      this.expired.set(store.expire(key), key);
  }

  /** Its output names the owner that made each row and the key's row before it, so that no two attempts can be mixed unseen. */
  planOf({ id }) {
    const note = (rows, batchId) => {
      const numbers = rows.map(({ n }) => n).sort();
      this.check(() =>
        deepEqual(numbers, this.inputs.get(batchId) ?? numbers, `Batch ${batchId} was run with two inputs.`),
      );
      this.inputs.set(batchId, numbers);
    };
    function* chain(_, rows, state) {
      for (const { n } of rows) {
        yield { n, by: id, after: state.get() ?? -1 };
        state.update(1000 * n + id);
      }
    }
    const { plan } = readStream(fromObservable(NEVER), schema)
      .groupByKey('key')
      .flatMapGroupsWithState(chain, { output })
      .writeStream([toJsonLines('s3://b/out', { rollAfter: this.rollAfter }), foreachBatch(note)], {
        checkpoint: 's3://b/checkpoint',
        rejected: 's3://b/rejected',
        retainBatches: 1,
      });
    // Every owner believes that the task is its own.
    const lease = {
      queryId: 'abcdef12',
      task: '0.0',
      stopper: new AbortController(),
      confirm: async () => {},
    };
    const wrapped = mapSinks(plan, (sink) => (sink.folder ? wrapSink(sink, this.seams) : sink));
    return {
      ...changeSource(wrapped, { source: counter(this.random, () => this.rows, this.isLogged) }),
      lease: this.isInGroup ? lease : undefined,
    };
  }

  start() {
    const owner = { id: this.owners.length, wakesAt: 0, isDone: false, error: undefined };
    const unbroken = this.store.bucketFor(owner);
    const bucket = overlay(unbroken, this.seams.bucket?.(unbroken, owner.id, this.shared) ?? {});
    const environment = {
      ...realEnvironment,
      openBucket: async () => bucket,
      scheduler: { now: () => this.now, schedule: (work) => queueMicrotask(work) ?? Subscription.EMPTY },
      randomId: () =>
        this.random(2 ** 32)
          .toString(16)
          .padStart(8, '0'),
      log: () => undefined,
      compaction: { deltas: 2, positions: 0, segments: 2, hotBytes: 150 },
    };
    this.owners.push(owner);
    this.work(owner, environment)
      .catch((error) => Object.assign(owner, { error }))
      .finally(() => Object.assign(owner, { isDone: true }));
    return owner;
  }

  async work(owner, environment) {
    const task = await Task.open(this.planOf(owner), environment);
    const announce = ({ progress: { batchId } }) => {
      this.check(() => ok(!this.winners.has(batchId), `Two owners committed batch ${batchId}.`));
      this.winners.set(batchId, owner.id);
    };
    try {
      for (const committed of [(await task.rerun()) ?? []].flat()) announce(committed);
      await task.sources.poll('now');
      for (let batch = await task.sources.next(); batch; batch = await task.sources.next())
        announce(await task.run(batch, false));
      await task.flush('all');
    } catch (error) {
      throw await task.checkpoint.explain(error);
    } finally {
      await task.close();
    }
  }

  /** Lets requests through, one at a time, until every owner has ended. `meddle` may decide the fate of each. */
  async run(meddle = () => false) {
    const { store, random, owners } = this;
    for (await settle(); owners.some(({ isDone }) => !isDone) && !this.finding; this.now++) {
      const waiting = store.queue.filter(({ owner }) => !owner.isDone);
      const awake = waiting.filter(({ owner }) => owner.wakesAt <= this.now);
      const request = awake.length > 0 ? awake[random(awake.length)] : waiting[0];
      if (request) store.queue.splice(store.queue.indexOf(request), 1);
      if (request && !meddle(request)) request.resolve(request.apply());
      await settle();
    }
    if (this.finding) throw this.finding;
  }

  /** A pause lasts for anything from a few requests to many batches, and a successor starts meanwhile. */
  meddler(mostOwners) {
    const { store, random, owners } = this;
    return (request) => {
      const { owner, call } = request;
      const isTelling = /^put .*(?:commits|offsets|floor|-upload-)|^complete|^remove .*staged/.test(call);
      if (this.expires && random(isTelling ? 10 : 100) === 0) this.expire();
      if (owners.length < mostOwners && random(isTelling ? 12 : 120) === 0) {
        const isKilled = random(4) === 0;
        const wakesAt = this.now + [5, 40, 150, 500][random(4)];
        // The request of a dead owner may still be on its way.
        if (!isKilled) store.queue.push(request);
        else if (random(2) === 0) store.queue.push({ ...request, owner: { wakesAt }, resolve() {}, lose() {} });
        Object.assign(owner, { wakesAt, isDone: isKilled });
        this.start();
        return true;
      }
      if (random(isTelling ? 8 : 40) > 0) return false;
      if (random(2) === 0) request.apply();
      request.lose();
      return true;
    };
  }

  verify() {
    const numbers = Array.from({ length: this.rows }, (_, n) => n);
    const rows = this.published.out.toSorted((a, b) => a.n - b.n);
    deepEqual(
      rows.map(({ n }) => n),
      numbers.filter((n) => !isBad(n)),
      'Rows were lost or doubled.',
    );
    const rejected = this.published.rejected.map(({ raw }) => Number(raw)).sort((a, b) => a - b);
    deepEqual(rejected, numbers.filter(isBad), 'Rejected rows were lost or doubled.');
    const last = new Map();
    for (const { n, by, after } of rows) {
      equal(
        after,
        last.get(n % KEYS) ?? -1,
        `Row ${n} was made from the state of another attempt than the output before it.`,
      );
      last.set(n % KEYS, 1000 * n + by);
    }
    const keys = [...this.store.objects.keys()];
    const left = [
      ...[...this.store.uploads.values()].map(({ key }) => key),
      ...keys.filter((key) => key.includes('.staged')),
    ];
    deepEqual(left, [], `Staged files are left: ${left}`);
    ok(keys.filter((key) => key.includes('.millrace-batch-')).length === 1, 'Old markers are left.');
    ok(keys.filter((key) => key.includes('commits/')).length < 6, 'Old commits are left.');
  }
}

/** Throws what is wrong. Gives the number of owners that were overtaken. */
export async function tellStory(seed, seams = {}) {
  const story = new Story(seed, seams);
  const mostOwners = 1 + (seed % 6);
  story.start();
  await story.run(story.meddler(mostOwners));
  // An upload that expires while it is being written stops its owner.
  const hasExpired = ({ message }) =>
    [...story.expired.values()].some((key) => message.includes(`${key} was aborted while`));
  for (const { error } of story.owners)
    if (error && !hasExpired(error) && (mostOwners === 1 || error.code !== 'CHECKPOINT_LOCKED'))
      fail(`An owner failed: ${error.stack}`);
  for (const { apply, owner } of story.store.queue.splice(0)) if (owner.id === undefined) apply();
  // One that is left alone reads the state once more, and tidies up.
  story.rows += 4 * KEYS;
  const last = story.start();
  await story.run();
  if (last.error) fail(`The last owner failed: ${last.error.stack}`);
  story.verify();
  return story.owners.filter(({ error }) => error).length;
}

export async function meetCarelessStore(seams = {}) {
  const story = new Story(0, seams, new ObjectStore({ honoursConditions: false }));
  const owner = story.start();
  await story.run();
  match(owner.error?.message ?? '', /ignores If-None-Match/, 'A store that ignores conditions was used.');
}
