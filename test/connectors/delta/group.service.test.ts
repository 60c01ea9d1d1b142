import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { launchCli } from '../../support/cli.js';
import { snapshotOf } from '../../support/delta.js';
import { save, scratch } from '../../support/folders.js';
import { until } from '../../support/running.js';
import { describeWith, javaTool, kafka, newTopic, uniqueName } from '../../support/services.js';
import { numbersIn } from './logs.js';
import { range } from './owners.js';

// test/cluster/takeover.service.test.ts kills and pauses the members of such a group.
describeWith('kafka', 'a group', () => {
  test('appends to one table from all its tasks, and goes on after a restart', async () => {
    const at = scratch();
    const source = { brokers: kafka.address, topic: await newTopic({ partitions: 3 }) };
    save(
      at('job.mjs'),
      `import { fromKafka, readStream, t, toDelta } from 'millrace';
      export default readStream(fromKafka(${JSON.stringify(source)}), { n: t.int() })
        .writeStream(toDelta('out'), { trigger: '50ms', batchRows: 5, group: '${uniqueName()}' });`,
    );
    for (const [from, to] of [
      [0, 150],
      [150, 180],
    ]) {
      await javaTool().send(
        source.topic,
        range(from, to).map((n) => ({ key: `${n}`, value: JSON.stringify({ n }) })),
      );
      const run = launchCli(at(), 'run job.mjs');
      await until(run, async () => (await numbersIn(at('out'))).length >= to || sleep(50));
      run.child.kill('SIGTERM');
      expect(await run.ended).toMatchObject({ status: 0, stderr: expect.not.stringContaining('warning') });
    }
    const { txns, files } = await snapshotOf(at('out'));
    expect([await numbersIn(at('out')), txns.size, files.size < 24]).toEqual([range(0, 180), 3, true]);
  });
});
