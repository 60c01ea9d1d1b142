import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { crc32 } from '@node-rs/crc32';
import { count, fromFiles, fromKafka, max, readStream, t, toJsonLines, tumbling } from 'millrace';
import { expect, onTestFinished, test, vi } from 'vitest';
import { freePort } from '../../services/processes.mjs';
import { cli, launchCli } from '../support/cli.js';
import { readLines, save, scratch } from '../support/folders.js';
import { failure, nowhere } from '../support/jobs.js';
import { numbers } from '../support/kafka.js';
import { until } from '../support/running.js';
import { describeWith, javaTool, kafka, newTopic, uniqueName } from '../support/services.js';

vi.stubEnv('MILLRACE_GROUP_TIMEOUT', '2s');

const START = 1.7e12;
const schema = { ts: t.timestamp({ unit: 'ms' }), usr: t.string(), tmp: t.int() };
const reading = (n) => ({ ts: START + 1000 * n, usr: `u${(n * n) % 11}`, tmp: (n >> 4) % 3 });
const recordOf = (row, more) => ({ value: JSON.stringify(row), ...more });
const sorted = (rows) => rows.map((row) => JSON.stringify(row)).sort();
const changes = (stream) => stream.withEventTime('ts').dropUnchanged({ key: 'usr', value: 'tmp' });

async function setUp(steps, source = {}) {
  const [at, topic, group] = [scratch(), await newTopic({ partitions: 3 }), uniqueName()];
  const jobOf = (options = {}, own = steps, out = 'out') =>
    own(readStream(fromKafka({ brokers: kafka.address, topic, ...source }), schema)).writeStream(toJsonLines(at(out)), {
      trigger: 'availableNow',
      group,
      ...options,
    });
  async function start(...given) {
    const seen = { progress: [], rows: [], said: [] };
    const query = await jobOf(...given).launch({ log: (line) => seen.said.push(line) });
    onTestFinished(() => query.stop());
    query.isWatched = true;
    query.progress$.subscribe((progress) => seen.progress.push(progress));
    query.output$.subscribe((rows) => seen.rows.push(...rows));
    return { query, ...seen, sum: (name) => seen.progress.reduce((sum, each) => sum + each[name], 0) };
  }
  const finish = async (...given) => start(...given).then((run) => run.query.awaitTermination().then(() => run));
  const send = (records) => javaTool().send(topic, records);
  return { at, topic, group, start, finish, send, output: () => readLines(at('out')) };
}

describeWith('kafka', 'a group', () => {
  const jobs = {
    'no state': (stream) => stream.filter(({ tmp }) => tmp > 0),
    'whole rows': (stream) => stream.select('usr', 'tmp').dropDuplicates(),
    'no key': (stream) => stream.withWatermark('ts', '5s').dropUnchanged({ value: 'tmp' }),
    'held rows, and then windows by another key': (stream) =>
      stream
        .withWatermark('ts', '5s')
        .deduplicate({ key: 'usr', within: '20s', keep: 'last' })
        .groupByKey('tmp')
        .window(tumbling('1m'))
        .aggregate({ n: count(), top: max('ts') }),
    'initial state': (stream) =>
      stream
        .withWatermark('ts', '5s')
        .groupByKey('usr')
        .flatMapGroupsWithState(
          function* (usr, rows, state) {
            const tmp = (state.get() ?? 0) + rows.length;
            state.update(tmp);
            if (state.hasTimedOut) yield { ts: 0, usr, tmp };
            else state.setTimeoutTimestamp(2 * START);
          },
          {
            clock: 'event',
            initialState: [
              ['u1', 1000],
              ['silent', 7],
              ['absent', 8],
            ],
          },
        ),
  };

  test.each(Object.keys(jobs))('gives the answer of a single query, in runs of two instances: %s', async (name) => {
    const { at, send, finish, output } = await setUp(jobs[name]);
    const runs = [];
    for (const [from, trigger] of [
      [0, 'availableNow'],
      [300, 'drain'],
    ]) {
      await send(numbers(from, from + 300).map((n) => recordOf(reading(n), { partition: n % 3 })));
      runs.push(...(await Promise.all([1, 2].map(() => finish({ trigger, batchRows: 120 })))));
    }
    await finish({ trigger: 'drain', group: undefined }, undefined, 'single');
    expect(output().length).toBeGreaterThan(7);
    expect(sorted(output())).toEqual(sorted(readLines(at('single'))));
    const total = (what) => runs.reduce((sum, run) => sum + run.sum(what), 0);
    expect(['inputRows', 'outputRows', 'lateRows'].map(total)).toEqual([600, output().length, 0]);
    expect(runs.flatMap(({ rows }) => rows)).toHaveLength(output().length);
  });

  test('the slowest partition holds the watermark back, and a run that ends says what is held', async () => {
    const { send, finish, output } = await setUp((stream) => stream.withWatermark('ts', 0).deduplicate({ key: 'ts' }));
    await send([100, 101, 2].map((n, partition) => recordOf(reading(n), { partition })));
    await send([recordOf(reading(1), { partition: 0 })]);
    const { said, query } = await finish();
    expect([output().length, query.heldRows]).toEqual([1, 3]);
    expect(said.filter((line) => line.includes('held'))).toEqual([expect.stringContaining('ends with 3 rows held')]);
    await send([0, 50, 102].map((n) => recordOf(reading(n), { partition: 2 })));
    expect((await finish()).sum('lateRows')).toBe(1);
    expect(output()).toHaveLength(3);
  });

  test('without a watermark, a partition that is ahead ends no key of one that is behind', async () => {
    const { send, finish, output } = await setUp((stream) =>
      stream.withEventTime('ts').deduplicate({ key: 'usr', within: '1m' }),
    );
    const event = (n, id, partition) => recordOf({ ts: START + 1000 * n, usr: `id${id}`, tmp: 0 }, { partition });
    for (const from of [0, 20_000]) {
      await send(numbers(from + 10_000, from + 10_012).map((n) => event(n, n, 0)));
      // Each id comes again half a minute later, and so in another batch.
      await send(numbers(from, from + 120).map((n) => event(n, n - ((n - from) % 60) + ((n - from) % 30), 1)));
      await finish({ batchRows: 30 });
    }
    expect(output()).toHaveLength(2 * (12 + 60));
    // The third partition has never had a record, and keeps no key from expiring.
    await send(numbers(50_000, 50_012).map((n) => event(n, n, 0)));
    expect((await finish()).progress.at(-1).stateRows).toBe(12);
  });

  test('with idleAfter, a partition that never had input holds nothing back', async () => {
    const { send, start, output } = await setUp((stream) =>
      stream.withWatermark('ts', '1h', { idleAfter: '500ms' }).deduplicate({ key: 'ts', within: '1m' }),
    );
    await start({ trigger: 50 });
    await send([0, 10_000].map((n) => recordOf(reading(n), { partition: 1 })));
    await expect.poll(output, { timeout: 20_000 }).toHaveLength(1);
  });

  test('a backlog that came while all were idle and stopped is not late, and runs that end notice idleness too', async () => {
    const { send, start, finish, output } = await setUp((stream) =>
      stream.withWatermark('ts', 0, { idleAfter: '200ms' }).deduplicate({ key: 'ts', within: '1m' }),
    );
    const sendAt = (millis) => send([recordOf({ ...reading(0), ts: START + millis }, { partition: 1 })]);
    await sendAt(0);
    await finish();
    await sleep(300);
    await finish();
    expect(output()).toHaveLength(1);
    // The first stage of a group that follows is slow to send its backlog.
    const slowly = (stream) =>
      stream
        .mapBatch((rows) => sleep(500, rows))
        .withWatermark('ts', 0, { idleAfter: '200ms' })
        .deduplicate({ key: 'ts', within: '1m' });
    await sendAt(4000);
    await sleep(5000);
    const run = await start({ trigger: 50 }, slowly);
    await expect.poll(() => output().length + run.sum('lateRows'), { timeout: 20_000 }).toBe(2);
    expect(run.sum('lateRows')).toBe(0);
  });

  test('a drain that was cut short is finished, though input has come since', async () => {
    const held = (stream) => stream.deduplicate({ key: 'usr', hold: true });
    const { send, finish, output } = await setUp(held);
    await send([1, 2].map((n) => recordOf(reading(n))));
    await expect(finish({ trigger: 'drain' }, (stream) => held(stream).filter(() => expect.fail()))).rejects.toThrow();
    await send([recordOf(reading(3))]);
    await expect(finish({ trigger: 'drain' })).rejects.toMatchObject(failure('QUERY_DRAINED'));
    expect(output()).toHaveLength(2);
  });

  test('a repartition topic that was deleted is not made again', async () => {
    const { at, send, finish } = await setUp(changes);
    await send([recordOf(reading(1))]);
    await finish();
    await javaTool().deleteTopic(JSON.parse(readFileSync(at('out_checkpoint/group.json'))).shuffles[0].topic);
    await sleep(300);
    await expect(finish()).rejects.toMatchObject(failure('INPUT_GONE', 'was deleted'));
  });

  test.each(['murmur2', 'CRC32'])(
    'keys that producers place by %s are not repartitioned, and a stray is an error',
    async (name) => {
      const { at, send, finish, output } = await setUp(changes, { keyColumn: 'usr' });
      const byCrc = (usr) => crc32(usr) % 3;
      const place = (row) => recordOf(row, { key: row.usr, partition: name === 'CRC32' ? byCrc(row.usr) : undefined });
      await send(numbers(0, 200).map(reading).map(place));
      const { progress } = await finish();
      await finish({ group: undefined }, undefined, 'single');
      expect(sorted(output())).toEqual(sorted(readLines(at('single'))));
      expect(progress.filter(({ task }) => !task.startsWith('0.'))).toEqual([]);
      // Placed as the other kind of producer would.
      const strays = numbers(0, 20).map((n) => ({ ...reading(n), usr: `other-${n}` }));
      await send(
        strays.map((row) => recordOf(row, { key: row.usr, partition: name === 'CRC32' ? undefined : byCrc(row.usr) })),
      );
      await expect(finish()).rejects.toMatchObject(
        failure('BAD_ROW', new RegExp(`\\[\\d\\]:\\d+: .*wrong partition.* by ${name}, which`)),
      );
    },
  );

  test('tasks that do not move keep running, and a long batch costs no task', async () => {
    const { at, topic, group, send } = await setUp(changes);
    const job = `import { fromKafka, readStream, t, toJsonLines } from 'millrace';
      export default readStream(fromKafka({ brokers: '${kafka.address}', topic: '${topic}' }), { tmp: t.int() })
        .filter(({ tmp }) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, tmp))
        .writeStream(toJsonLines('out'), { trigger: 50 });`;
    save(at('job.mjs'), job);
    const port = await freePort();
    const first = launchCli(at(), `run job.mjs --group ${group} --ui ${port}`);
    const metrics = async () => (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
    const counted = async () =>
      [...(await metrics()).matchAll(/^millrace_input_rows_total.*task="0\.\d".* 1$/gm)].length;
    await until(first, () => first.printed.stderr.includes('runs 3 of'));
    await send([0, 1, 2].map((partition) => recordOf({ tmp: partition === 0 ? 4000 : 0 }, { partition })));
    await until(first, async () => (await counted()) === 3 || sleep(50));
    const second = launchCli(at(), `run job.mjs --group ${group}`);
    await until(second, () => second.printed.stderr.includes('runs 1 of'));
    // A task's counters start with it.
    expect(await counted()).toBe(2);
    expect(first.printed.stderr).not.toContain('has not heard');
    expect(readLines(at('out'))).toHaveLength(3);
    expect((await fetch(`http://127.0.0.1:${port}/healthz`)).status).toBe(200);
  });

  test('processAllAvailable takes rows through every stage, and the offsets show in a consumer group', async () => {
    const { group, send, start, output } = await setUp(changes, { startAt: 'latest' });
    await send([recordOf(reading(0))]);
    const { query } = await start({ trigger: '1h' });
    await send([1, 2].map((n) => recordOf(reading(n), { partition: n })));
    await query.processAllAvailable();
    expect(
      output()
        .map(({ usr }) => usr)
        .sort(),
    ).toEqual(['u1', 'u4']);
    await query.stop();
    expect(JSON.stringify(await javaTool().committedOffsets(`millrace-${group}`))).toMatch(/[1-2]/);
  });

  test('the command line infers one schema for all tasks, and state and why know of them', async () => {
    const { at, topic, group, send, output } = await setUp(changes);
    const command = `changes kafka://${kafka.address}/${topic} --key usr --value tmp --time ts --out out --format jsonl --group ${group} --json`;
    const sendTo = (partition, ...rows) => send(rows.map((row) => recordOf(row, { partition })));
    expect(await cli(at(), command)).toMatchObject({ status: 0, stderr: expect.stringContaining('No new input') });
    await sendTo(0, { ts: START, usr: 7, tmp: 1 });
    await sendTo(1, { ts: START + 1, usr: 7, tmp: 1 }, { ts: START, usr: 'ada', tmp: 2 });
    expect((await cli(at(), command)).rows()).toMatchObject([{ inputRows: 3, outputRows: 2 }]);
    await sendTo(0, { ts: START + 2, usr: 7, tmp: 'unavailable', note: 5 });
    await sendTo(2, { ts: START + 3, usr: 7, tmp: 3, note: 'five' });
    await cli(at(), command);
    // Whichever task saw the new column first has given it its type in all.
    const notes = output().filter(({ ts }) => Date.parse(ts) > START + 1);
    expect(notes.map(({ note, note_text, tmp_text }) => [`${note_text ?? note}`, tmp_text ?? null]).sort()).toEqual([
      ['5', 'unavailable'],
      ['five', null],
    ]);
    expect(new Set(notes.flatMap(({ note }) => (note === null ? [] : typeof note))).size).toBe(1);
    const state = (await cli(at(), 'state out_checkpoint --key 7 --json')).rows();
    expect(state).toMatchObject([{ task: expect.stringMatching(/^1\./), value: { tmp: 3 } }]);
    const why = await cli(at(), 'why out_checkpoint --key 7 --json');
    expect(
      why
        .rows()
        .map(({ fate }) => fate)
        .sort(),
      why.stderr,
    ).toEqual(['kept', 'kept', 'kept', 'repeat']);
    expect((await cli(at(), 'why out_checkpoint --key 7')).stdout).toContain(`${topic}[2]:0`);
  });

  test('what would split the state of a key is refused, with the way on', async () => {
    const { at, topic, send, start, finish } = await setUp(changes);
    const refusal = (run, code, part) => expect(run).rejects.toMatchObject(failure(code, part));
    await send([recordOf(reading(1))]);
    await finish();
    await finish({ group: undefined }, undefined, 'single');
    await refusal(finish({ group: undefined }), 'CHECKPOINT_MISMATCH', 'that of a group');
    await refusal(finish({}, undefined, 'single'), 'CHECKPOINT_MISMATCH', 'without a group');
    await refusal(finish({ group: 'other' }), 'CHECKPOINT_MISMATCH', 'and not "other"');
    await refusal(
      finish({}, (stream) => changes(stream).dropDuplicates('tmp')),
      'CHECKPOINT_MISMATCH',
      'repartitions rows for',
    );
    await refusal(
      finish({}, (stream) => changes(stream).withWatermark('ts', 0), 'late'),
      'INVALID_OPTION',
      'Move it up',
    );
    await refusal(finish({ group: 'a b' }), 'INVALID_OPTION', 'letters, digits');
    await refusal(
      readStream(fromFiles(at()), schema).writeStream(nowhere, { group: 'g' }).start(),
      'INVALID_OPTION',
      'Read from Kafka',
    );
    const { query } = await start({ trigger: 50 });
    await query.processAllAvailable();
    await refusal(finish({ trigger: 50 }, undefined, 'elsewhere'), 'CHECKPOINT_MISMATCH', 'another checkpoint');
    await javaTool().addPartitions(topic, 4);
    await refusal(query.awaitTermination(), 'CHECKPOINT_MISMATCH', /4 partitions, and had 3.*\nStart a group/);
    await refusal(start(), 'CHECKPOINT_MISMATCH', '4 partitions');
  });

  test('a login reaches the heartbeats too, even with options that no thread can be given', async () => {
    const { saslSsl, ca, username, password } = kafka.secure;
    const sasl = { mechanism: 'scram-sha-256', username, password };
    for (const more of [{}, { checkServerIdentity: () => undefined }]) {
      const { send, finish, output } = await setUp(changes, { brokers: saslSsl, ssl: { ca, ...more }, sasl });
      await send([recordOf(reading(1))]);
      const { said } = await finish();
      expect(output()).toHaveLength(1);
      expect(said.some((line) => line.includes('thread of their own'))).toBe('checkServerIdentity' in more);
    }
  });
});
