import { expect, test } from 'vitest';
import { runBroken } from '../support/broken.js';
import { scratch } from '../support/folders.js';
import { parsed } from '../support/kafka.js';
import { describeWith, javaTool, kafka, newTopic } from '../support/services.js';

const WRITER = 'connectors/kafka/writer.ts';
const tell = (topic, ...edits) => runBroken('services/fencing-story.ts', [kafka.address, topic, scratch()()], ...edits);

describeWith('kafka', 'the transactions of tasks', () => {
  test('a stale owner publishes nothing twice, and leaves its successor alone', async () => {
    const topic = await newTopic();
    expect(await tell(topic)).toBe('Nothing failed.\n');
    await expect.poll(async () => parsed(await javaTool().consume(topic)).map(({ n }) => n)).toEqual([1, 2, 3, 4, 5]);
  });

  test('the story fails when tasks share a transactional id', async () => {
    expect(await tell(await newTopic(), [WRITER, 'context.task ?? []', '[]'])).toMatch(/fenced another|does not know/);
  });

  test('it fails when an owner that was fenced starts again without being assigned', async () => {
    expect(await tell(await newTopic(), [WRITER, 'await this.context.confirm();', ''])).toMatch(/fenced its successor/);
  });
});
