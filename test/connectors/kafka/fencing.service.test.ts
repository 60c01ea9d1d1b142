import { fromObservable, readStream, t, toKafka } from 'millrace';
import { Subject } from 'rxjs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { fenced } from '../../../src/base/errors.js';
import { Producer } from '../../../src/connectors/kafka/client/producer.js';
import { realEnvironment } from '../../../src/engine/process.js';
import { RunningQuery } from '../../../src/engine/query.js';
import { scratch } from '../../support/folders.js';
import { parsed } from '../../support/kafka.js';
import { mapSinks, wrapSink } from '../../support/seams.js';
import { describeWith, javaTool, kafka, newTopic } from '../../support/services.js';

/** Starts an owner of one task of a query that writes to `topic`. */
async function startOwner({ topic, folder, seams }, task) {
  const owner = { isAssigned: true, beforePublishing: async () => undefined };
  const items = new Subject();
  async function confirm() {
    if (!owner.isAssigned) throw fenced('The task has moved');
  }
  function pausing({ spool }) {
    async function* read(name) {
      for await (const chunk of spool.read(name)) yield owner.beforePublishing().then(() => chunk);
    }
    return { spool: { ...spool, read } };
  }
  const { plan } = readStream(fromObservable(items), { n: t.int() }).writeStream(
    toKafka({ brokers: kafka.address, topic }),
    { checkpoint: `${folder}/${task}`, trigger: '1h' },
  );
  const wrapped = mapSinks(plan, (sink) => wrapSink(wrapSink(sink, seams), { context: pausing }));
  const lease = { queryId: topic, task, stopper: new AbortController(), confirm };
  const query = await RunningQuery.start({ ...wrapped, lease }, realEnvironment);
  onTestFinished(() => query.stop());
  owner.send = async (n) => {
    await query.processAllAvailable();
    items.next({ n });
    await query.processAllAvailable();
  };
  return owner;
}

/** Two tasks of one query write to one topic, and one of them loses its owner. Rejects with what goes wrong. */
async function tellStory(topic, seams = {}) {
  const query = { topic, folder: scratch()(), seams };
  const first = await startOwner(query, '0.0');
  const neighbour = await startOwner(query, '0.1');
  // Counted from here, since a broker that has only just started may have needed more than one try for each.
  const fence = vi.spyOn(Producer, 'fence');
  onTestFinished(() => fence.mockRestore());
  for (const n of [1, 2]) await first.send(n);
  await neighbour.send(3);
  expect(fence.mock.calls.length, 'A task has fenced another.').toBe(0);
  // The first owner is paused between its commit and its transaction, and a successor publishes that batch.
  const successors = [];
  first.beforePublishing = async () => {
    first.isAssigned = false;
    successors.push(await startOwner(query, '0.0'));
  };
  const failure = await first.send(4).catch((error) => error);
  expect(fence.mock.calls.length, 'An owner that had lost its task has fenced its successor.').toBe(1);
  expect(failure?.code).toBe('CHECKPOINT_LOCKED');
  await successors[0].send(5);
}

// `context` gives the members to replace in the sink's context.
const breaks = [
  {
    rule: 'tasks share a transactional id',
    context: () => ({ task: undefined }),
    found: /fenced another|does not know/,
  },
  {
    rule: 'an owner that was fenced starts again without being assigned',
    context: () => ({ confirm: async () => undefined }),
    found: /fenced its successor/,
  },
];

describeWith('kafka', 'the transactions of tasks', () => {
  test('a stale owner publishes nothing twice, and leaves its successor alone', async () => {
    const topic = await newTopic();
    await tellStory(topic);
    await expect.poll(async () => parsed(await javaTool().consume(topic)).map(({ n }) => n)).toEqual([1, 2, 3, 4, 5]);
  });

  test.each(breaks.map((each) => [each.rule, each]))('the story fails when %s', async (_, { found, ...seams }) => {
    await expect(tellStory(await newTopic(), seams)).rejects.toThrow(found);
  });
});
