// A group's checkpoint as a release left it, with state in its second stage and rows staged for that stage.
import { rmSync } from 'node:fs';
import { fromKafka, readStream, t, toJsonLines } from 'millrace';
import { expect, test } from 'vitest';
import { readDocument, writeDocument } from '../../src/checkpoint/documents.js';
import { Cluster } from '../../src/connectors/kafka/client/cluster.js';
import { Topic } from '../../src/connectors/kafka/client/topic.js';
import { realEnvironment } from '../../src/engine/process.js';
import { launch } from '../../src/launch.js';
import { openSharedStorage } from '../../src/storage/locations.js';
import { allFiles, readLines, scratch } from '../support/folders.js';
import { numbers } from '../support/kafka.js';
import { filesOf, record, recordingsOf, unpack } from '../support/recordings.js';
import { describeWith, javaTool, kafka, newTopic } from '../support/services.js';

const PARTITIONS = 3;

const recordOf = (n) => ({
  partition: n % PARTITIONS,
  value: JSON.stringify({ ts: 1.7e12 + 1000 * n, usr: `u${n % 7}`, tmp: Math.floor(n / 25) }),
});
const send = (topic, from, to) => javaTool().send(topic, numbers(from, to).map(recordOf));
const outputOf = (at) => readLines(at('out')).sort((a, b) => a.ts.localeCompare(b.ts));

async function run(at, topic, trigger, disk = realEnvironment.disk) {
  const { plan } = readStream(fromKafka({ brokers: kafka.address, topic }), {
    ts: t.timestamp({ unit: 'ms' }),
    usr: t.string(),
    tmp: t.int(),
  })
    .withWatermark('ts', '10s')
    .dropUnchanged({ key: 'usr', value: 'tmp' })
    .writeStream(toJsonLines(at('out')), { trigger, group: 'stored' });
  await (await launch(plan, { ...realEnvironment, disk, log: () => undefined })).awaitTermination();
}

async function idOf(topic) {
  const context = {
    stopping: new AbortController().signal,
    scheduler: realEnvironment.scheduler,
    warn: () => undefined,
  };
  const cluster = new Cluster({ brokers: kafka.address, topic }, context, 'SOURCE_FAILED', true);
  return (await cluster.withRetry(() => new Topic(cluster, topic).describe()).finally(() => cluster.close())).id;
}

/** Makes the topics again, as far as they were read, and gives the checkpoint their new ids. */
async function restore(at, { topic, ids, files }) {
  const storage = await openSharedStorage(at('out_checkpoint'), realEnvironment);
  const names = allFiles(at('out_checkpoint')).filter((name) => /^group.json$|(?:offsets|commits)\/\d+$/.test(name));
  for (const name of Object.keys(ids)) await javaTool().createTopic(name, { partitions: PARTITIONS });
  const changes = await Promise.all(Object.entries(ids).map(async ([name, id]) => [id, await idOf(name)]));
  const read = new Map();
  for (const path of names) {
    const [, task = '', name] = /^(tasks\/[^/]+\/)?(.*)/.exec(path);
    const own = task ? await openSharedStorage(storage.locate(task), realEnvironment) : storage;
    const text = changes.reduce(
      (all, [was, is]) => all.replaceAll(was, is),
      JSON.stringify(await readDocument(own, name)),
    );
    rmSync(storage.locate(path));
    await writeDocument(own, name, JSON.parse(text));
    for (const [split, offset] of JSON.parse(files[`out_checkpoint/${path}`]).positions?.recent ?? [])
      read.set(split, Math.max(offset, read.get(split) ?? 0));
  }
  for (const [split, offset] of read) {
    const [, name, partition] = /^(.*)\[(\d+)\]$/.exec(split);
    if (name !== topic)
      await javaTool().send(name, Array(offset).fill({ partition: Number(partition), value: 'read' }));
  }
  await send(topic, 0, 120);
  await restoreMarkers(files);
}

/** Each task that has rows staged has published the batch before, and said so in a marker of the release's form. */
async function restoreMarkers(files) {
  const { queryId: query, shuffles } = JSON.parse(files['out_checkpoint/group.json']);
  const markers = Object.keys(files).flatMap((path) => {
    const [, task, batch] = /tasks\/(.+)\/staged\/shuffle-0\/(\d+)/.exec(path) ?? [];
    const value = JSON.stringify({ query, batch: batch - 1, attempt: 'earlier', chunk: 0, offsets: [] });
    return task ? { key: `millrace-${query}-${task}-shuffle-0`, value } : [];
  });
  const topic = `${shuffles[0].topic}-millrace-commits`;
  await javaTool().createTopic(topic);
  // The receipts know how far the topic had got.
  await javaTool().send(topic, [...Array(50).fill({ key: 'other', value: '{}' }), ...markers]);
}

describeWith('kafka', 'a stored group', () => {
  test.each(recordingsOf('stored-groups'))('$file goes on', async (recording) => {
    const at = unpack(recording.files);
    await restore(at, recording);
    await run(at, recording.topic, 'drain');
    expect(outputOf(at)).toEqual(recording.result);
    expect(recording.result).toHaveLength(35);
  });

  test.runIf(process.env.RECORD)('records this format', async () => {
    const [at, topic, { disk }] = [scratch(), await newTopic({ partitions: PARTITIONS }), realEnvironment];
    await send(topic, 0, 60);
    await run(at, topic, 'availableNow');
    await send(topic, 60, 90);
    const read = (path) => (path.includes('/staged/') ? Promise.reject(new Error('stopped')) : disk.read(path));
    await expect(run(at, topic, 'availableNow', { ...disk, read })).rejects.toThrow('stopped');
    const files = filesOf(at);
    const [shuffle] = JSON.parse(files['out_checkpoint/group.json']).shuffles;
    const ids = { [topic]: await idOf(topic), [shuffle.topic]: await idOf(shuffle.topic) };
    await send(topic, 90, 120);
    await run(at, topic, 'drain');
    record('stored-groups', { topic, ids, files, result: outputOf(at) });
  });
});
