// Jobs with several sources or outputs, in a group.
import { existsSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  count,
  fromFiles,
  fromKafka,
  fromObservable,
  readStream,
  t,
  toJsonLines,
  tumbling,
  writeStreams,
} from 'millrace';
import { NEVER } from 'rxjs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { realEnvironment } from '../../src/engine/process.js';
import { explainKey } from '../../src/inspect/why/explain.js';
import { effort } from '../support/effort.js';
import { readLines, save, scratch } from '../support/folders.js';
import { failure } from '../support/jobs.js';
import { numbers } from '../support/kafka.js';
import { describeWith, javaTool, kafka, newTopic, uniqueName } from '../support/services.js';

vi.stubEnv('MILLRACE_GROUP_TIMEOUT', '2s');

const START = 1.7e12;
const PARTITIONS = { a: 2, b: 3, table: 2 };
const schema = { ts: t.timestamp({ unit: 'ms' }), usr: t.string(), n: t.int() };
const event = (n, usr = `u${(n * n) % 11}`) => ({ ts: START + 1000 * n, usr, n });
const sorted = (rows) => rows.map((row) => JSON.stringify(row)).sort();
const total = (counts) => counts.reduce((sum, each) => sum + each, 0);

/** `streamsOf` gives a job's outputs by name. */
async function setUp(streamsOf) {
  const [at, group] = [scratch(), uniqueName()];
  const topics = Object.fromEntries(
    await Promise.all(
      Object.entries(PARTITIONS).map(async ([name, partitions]) => [name, await newTopic({ partitions })]),
    ),
  );
  const read = (name, options = {}) =>
    readStream(fromKafka({ brokers: kafka.address, topic: topics[name], ...options }), schema, { name });
  const timed = (name, options) => read(name).withWatermark('ts', '5s', options);
  async function start(options = {}, own = streamsOf) {
    const folder = 'group' in options ? 'single' : 'group';
    const streams = Object.entries(own({ read, timed, topics, at }));
    const outputs = streams.map(([name, stream]) => [name, stream.to(toJsonLines(at(`${folder}/${name}`)))]);
    const checkpoint = at(`${folder}/checkpoint`);
    const job = writeStreams(Object.fromEntries(outputs), { trigger: 'availableNow', group, checkpoint, ...options });
    const seen = { progress: [], rows: [], said: [] };
    const query = await job.launch({ log: (line) => seen.said.push(line) });
    onTestFinished(() => query.stop());
    query.isWatched = true;
    query.progress$.subscribe((progress) => seen.progress.push(progress));
    query.output$.subscribe((rows) => seen.rows.push(...rows));
    return { query, plan: job.plan, ...seen, names: streams.map(([name]) => name) };
  }
  const finish = (...given) => start(...given).then((run) => run.query.awaitTermination().then(() => run));
  /** Each row goes to the next partition, or with `isKeyed` to that of its user. */
  const send = (name, rows, isKeyed = false) =>
    javaTool().send(
      topics[name],
      rows.map((row, i) => ({
        value: JSON.stringify(row),
        ...(isKeyed ? { key: row.usr } : { partition: i % PARTITIONS[name] }),
      })),
    );
  const sendTo = (name, partition, rows) =>
    javaTool().send(
      topics[name],
      rows.map((row) => ({ partition, value: JSON.stringify(row) })),
    );
  const output = (name, folder = 'group') =>
    existsSync(at(`${folder}/${name}`)) ? readLines(at(`${folder}/${name}`)) : [];
  const metadata = () => JSON.parse(readFileSync(at('group/checkpoint/group.json')));
  return { at, start, finish, send, sendTo, output, metadata };
}

const perMinute = (stream, key) => stream.groupByKey(key).window(tumbling('1m')).aggregate({ rows: count() });

describeWith('kafka', 'a group', () => {
  // Each job, with the stage that writes each of its repartition topics.
  const jobs = {
    'branches, of which two need no repartitioning': [
      [0],
      ({ read }) => {
        const events = read('a', { keyColumn: 'usr' }).withWatermark('ts', '5s');
        return {
          all: events,
          firsts: events.deduplicate({ key: 'usr', within: '20s' }),
          byUser: perMinute(events, 'usr'),
          byTime: events.dropDuplicates('ts'),
        };
      },
    ],
    'a union, and a list of topics': [
      [0, 1, 2],
      ({ read, topics }) => {
        const list = read('b', { topic: [topics.b, topics.table] });
        const all = read('a').union(list).withWatermark('ts', '5s');
        return { odd: all.filter(({ n }) => n % 2 === 1), counts: perMinute(all, 'usr') };
      },
    ],
    'a join, and windows of its result': [
      [0, 1, 2],
      ({ timed }) => {
        const pairs = timed('a').join(timed('b'), { on: 'usr', within: '3s', type: 'left' });
        return { pairs, counts: perMinute(pairs, 'right_n') };
      },
    ],
    'joinAsOf with a side that has state, and a join of a topic with itself': [
      [1, 0, 2, 0],
      ({ timed }) => {
        const a = timed('a');
        return {
          asOf: a.joinAsOf(timed('b').deduplicate({ key: 'usr', within: '20s' }), { on: 'usr' }),
          self: a.join(a, { on: 'usr', within: { before: 0, after: '4s' }, type: 'full' }),
        };
      },
    ],
    'lookups in a topic and in files, before and after a repartition': [
      [0],
      ({ read, timed, at }) => {
        const table = read('table').dropDuplicates('usr');
        const files = readStream(fromFiles(at('cities.csv')), { usr: t.string(), city: t.string() }, { name: 'files' });
        const placed = timed('a').lookup(files, { on: 'usr', type: 'inner', name: 'cities' });
        const counts = perMinute(placed.lookup(table, { on: 'usr' }), 'usr');
        return { placed, counts: counts.lookup(table, { on: 'usr', name: 'again' }) };
      },
    ],
  };

  test.each(Object.keys(jobs))('gives the answer of a single query, in runs of two instances: %s', async (name) => {
    const [senders, streamsOf] = jobs[name];
    const { at, send, finish, output, metadata } = await setUp(streamsOf);
    save(
      at('cities.csv'),
      `usr,city\n${numbers(0, 9)
        .map((n) => `u${n},c${n % 3}\n`)
        .join('')}`,
    );
    await send(
      'table',
      numbers(0, 5).map((n) => event(n, `u${n}`)),
    );
    const runs = [];
    for (const [i, trigger] of effort(['drain'], ['availableNow', 'availableNow', 'drain']).entries()) {
      const from = 150 * i;
      await send(
        'a',
        numbers(from, from + 150).map((n) => event(n)),
        true,
      );
      await send(
        'b',
        numbers(from, from + 150).flatMap((n) => (n % 4 ? event(n + 1) : [])),
      );
      runs.push(...(await Promise.all([1, 2].map(() => finish({ trigger, batchRows: 150 })))));
    }
    const single = await finish({ trigger: 'drain', group: undefined });
    for (const each of single.names) {
      expect(output(each).length, each).toBeGreaterThan(10);
      expect(sorted(output(each)), each).toEqual(sorted(output(each, 'single')));
    }
    expect(sorted(runs.flatMap(({ rows }) => rows))).toEqual(sorted(single.rows));
    expect(sumsOf(runs.flatMap(({ progress }) => progress))).toEqual({ ...sumsOf(single.progress), lateRows: 0 });
    expect(metadata().shuffles.map(({ from }, i) => from ?? i)).toEqual(senders);
  });

  test('a topic may be both a stream and, with the same state, its own table', async () => {
    const { send, finish, output } = await setUp(({ read }) => {
      const firsts = read('a').dropDuplicates('usr');
      return { out: firsts.lookup(firsts, { on: { n: 'n' } }) };
    });
    await send(
      'a',
      numbers(0, 6).map((n) => event(n, `u${n}`)),
    );
    const { progress } = await finish();
    expect(output('out').map(({ usr, right_usr }) => usr === right_usr)).toEqual(Array(6).fill(true));
    expect(sumsOf(progress).sources).toEqual({ a: 6 });
  });

  test("all tasks begin a table where its startAt was at the group's start", async () => {
    const { send, start, output } = await setUp(({ read }) => ({
      out: read('a').lookup(read('table', { startAt: 'latest' }), { on: 'usr' }),
    }));
    await send('table', [event(1, 'early')]);
    const { query } = await start({ trigger: '1h' });
    await send('table', [event(2, 'later')]);
    await send(
      'a',
      ['early', 'early', 'later', 'later'].map((usr) => event(0, usr)),
    );
    await query.processAllAvailable();
    expect(
      output('out')
        .map(({ right_n }) => right_n)
        .sort(),
    ).toEqual([2, 2, null, null]);
  });

  const leftJoin = (left, right) => ({ out: left.join(right, { on: 'usr', within: '1s', type: 'left' }) });
  const unmatched = numbers(0, 60).map((n) => event(n, `u${n}`));

  test('a quiet side holds a join back, and its rows are not late when they come', async () => {
    const { send, start, output } = await setUp(({ timed }) => leftJoin(timed('a'), timed('b')));
    await send('a', unmatched);
    const { query, progress } = await start({ trigger: 50 });
    await query.processAllAvailable();
    expect([output('out'), query.heldRows]).toEqual([[], 60]);
    await send('b', [event(0, 'u0'), event(1, 'u1'), event(2, 'u2'), event(99), event(99), event(99)]);
    await query.processAllAvailable();
    expect(output('out').filter(({ right_n }) => right_n !== null)).toHaveLength(3);
    expect(output('out').length).toBeGreaterThan(45);
    expect(sumsOf(progress).lateRows).toBe(0);
  });

  const pairsOf = ({ timed }, options) => ({ out: timed('a', options).join(timed('b'), { on: 'usr', within: '1s' }) });

  test('a partition that is ahead waits in the repartition topic for a quiet one, but not at the end of a run', async () => {
    const { send, sendTo, start, finish, output } = await setUp(pairsOf);
    const rows = numbers(0, 200).map((n) => event(n, `u${n}`));
    await Promise.all([sendTo('a', 0, rows), sendTo('a', 1, [event(0)]), send('b', rows)]);
    const { query, plan, progress } = await start({ trigger: 50, batchRows: 40 });
    const read = () => total(progress.map(({ inputRows }) => inputRows));
    await expect.poll(read, { timeout: 30_000 }).toBe(401);
    await sleep(300);
    await query.stop();
    expect(Math.max(...progress.map(({ stateRows }) => stateRows))).toBeLessThan(150);
    await finish({ batchRows: 40 });
    expect(output('out')).toHaveLength(201);
    const { rows: found, notices } = await explainKey(plan, ['u150'], realEnvironment);
    expect([found.flatMap(({ task, source }) => (task.startsWith('2.') ? source : [])).sort(), notices]).toEqual([
      ['a', 'b'],
      [],
    ]);
  });

  test('a partition that is ahead goes on once the quiet one is idle', async () => {
    const { send, sendTo, start, output } = await setUp((streams) => pairsOf(streams, { idleAfter: '500ms' }));
    const rows = numbers(0, 75).map((n) => event(n, `u${n}`));
    await Promise.all([sendTo('a', 0, rows), sendTo('a', 1, [event(0)]), send('b', rows)]);
    await start({ trigger: 50, batchRows: 40 });
    await expect.poll(() => output('out').length, { timeout: 30_000 }).toBe(76);
  });

  test('pairs are emitted though each side has a partition that never had a record, and so no watermark', async () => {
    const { sendTo, start, output } = await setUp(pairsOf);
    const rows = numbers(0, 75).map((n) => event(n, `u${n}`));
    await Promise.all([sendTo('a', 0, rows), sendTo('b', 1, rows)]);
    await start({ trigger: 50, batchRows: 40 });
    await expect.poll(() => output('out').length, { timeout: 30_000 }).toBe(75);
  });

  const quietSides = {
    'has never had a row': [[], (side) => side],
    'has state, and has never had a row': [[], (side) => side.dropDuplicates('n')],
    'has state in two stages, and ended a day earlier': [
      [event(-86_400)],
      (side) => side.dropDuplicates('n').dropDuplicates('usr'),
    ],
  };

  test.each(Object.keys(quietSides))('with idleAfter, a join goes on without a side that %s', async (name) => {
    const [rows, steps] = quietSides[name];
    const { send, start, output } = await setUp(({ timed }) =>
      leftJoin(timed('a'), steps(timed('b', { idleAfter: '200ms' }))),
    );
    await Promise.all([send('a', unmatched), send('b', rows)]);
    await start({ trigger: 50 });
    await expect.poll(() => output('out').length, { timeout: 30_000 }).toBeGreaterThan(45);
    // The busy side has no idleAfter, so its own watermark still counts.
    expect(output('out').length).toBeLessThan(55);
  });

  test('a side with state and its own login is no longer idle once it has a record, though no task has read it', async () => {
    const { saslSsl, ca, username, password } = kafka.secure;
    const login = { brokers: saslSsl, ssl: { ca }, sasl: { mechanism: 'scram-sha-256', username, password } };
    const { send, start, output } = await setUp(({ read, timed }) => {
      const slow = read('b', login)
        .withWatermark('ts', '5s', { idleAfter: '200ms' })
        .mapBatch((rows) => sleep(rows.length > 0 ? 1000 : 0, rows));
      return leftJoin(timed('a'), slow.dropDuplicates('n'));
    });
    await send('a', unmatched.slice(0, 20));
    const { progress } = await start({ trigger: 50 });
    await expect.poll(() => output('out').length, { timeout: 30_000 }).toBeGreaterThan(5);
    await send('b', [event(30, 'u30')]);
    await send('a', unmatched.slice(20));
    await expect
      .poll(() => output('out').find(({ n }) => n === 30), { timeout: 30_000 })
      .toMatchObject({ right_n: 30 });
    expect(sumsOf(progress).lateRows).toBe(0);
  });

  test('outputs and lookups may be added and reordered, and what would move a key is refused', async () => {
    const firsts = (stream) => stream.dropDuplicates('usr').named('firsts');
    const { send, finish, output } = await setUp(({ read }) => ({ one: firsts(read('a')), other: read('b') }));
    await Promise.all([send('a', [event(1, 'ada')]), send('table', [event(7, 'bob')])]);
    await finish();
    await send('a', [event(2, 'ada'), event(3, 'bob')]);
    await finish({}, ({ read }) => {
      const one = firsts(read('a'));
      return { other: read('b'), added: one.lookup(read('table'), { on: 'usr' }), one };
    });
    expect(
      output('one')
        .map(({ n }) => n)
        .sort(),
    ).toEqual([1, 3]);
    expect(output('added')).toMatchObject([{ n: 3, right_n: 7 }]);

    const refusal = (streamsOf, code, part) => expect(finish({}, streamsOf)).rejects.toMatchObject(failure(code, part));
    await refusal(({ read }) => ({ one: firsts(read('a')) }), 'CHECKPOINT_MISMATCH', 'shares the partitions of');
    await refusal(
      ({ read }) => ({ one: firsts(read('a').union(read('b'))) }),
      'CHECKPOINT_MISMATCH',
      /for "firsts" from the topic "[^"]+", and this job needs that from the topic "[^"]+" and the topic/,
    );
    await refusal(
      ({ read }) => ({ one: read('a').concat(read('b')) }),
      'INVALID_OPTION',
      /cannot run concat.*\n.*union/,
    );
    await refusal(
      ({ read, at }) => ({ one: read('a').union(readStream(fromFiles(at()), schema, { name: 'files' })) }),
      'INVALID_OPTION',
      'the source "files" is none',
    );
    await refusal(
      ({ read }) => ({ one: read('a').lookup(readStream(fromObservable(NEVER), schema), { on: 'usr' }) }),
      'INVALID_OPTION',
      'from Kafka or from files',
    );
  });
});

function sumsOf(progress) {
  const sum = (countOf) => total(progress.map(countOf));
  const byName = (member) =>
    Object.fromEntries(Object.keys(progress[0][member]).map((name) => [name, sum((each) => each[member][name])]));
  const counts = ['inputRows', 'outputRows', 'lateRows'].map((name) => [name, sum((each) => each[name])]);
  return { ...Object.fromEntries(counts), sources: byName('sources'), outputs: byName('outputs') };
}
