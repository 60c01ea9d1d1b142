import { statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { describeWith, startJavaTool, startKafka } from '../../support/services.js';
import { tellTruncationStories } from './truncation-stories.js';

describeWith('kafka', 'after a power cut in which a single broker loses its last records', () => {
  tellTruncationStories(async () => {
    const broker = await startKafka();
    const [tool, sizes] = [startJavaTool(broker.address), new Map()];
    const logOf = (topic) => join(broker.data, `${topic}-0`, `${'0'.repeat(20)}.log`);
    return {
      tool,
      address: broker.address,
      newTopic: (topic) => tool.createTopic(topic),
      keep: (topics) => topics.map((topic) => sizes.set(topic, statSync(logOf(topic)).size)),
      async lose(topics) {
        await broker.kill();
        for (const topic of topics) truncateSync(logOf(topic), sizes.get(topic));
        await broker.start();
      },
      stop: () => Promise.all([tool.stop(), broker.kill()]),
    };
  });
});
