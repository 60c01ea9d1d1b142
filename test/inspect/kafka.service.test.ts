import { expect, test } from 'vitest';
import { cli } from '../support/cli.js';
import { scratch } from '../support/folders.js';
import { describeWith, javaTool, kafka, newTopic } from '../support/services.js';

const url = (topic) => `kafka://${kafka.address}/${topic}`;
const records = (...ids) => ids.map((id) => ({ value: JSON.stringify({ id }) }));
const fates = (result) => result.rows().map(({ batchId, fate }) => `${batchId} ${fate}`);

describeWith('kafka', 'why', () => {
  test('why reads a topic again, sends nothing, and names the records that are gone', async () => {
    const [input, output] = [await newTopic(), await newTopic()];
    const at = scratch({
      'job.ts': `import { foreachBatch, fromKafka, readStream, t } from 'millrace';
        const source = fromKafka({ brokers: ['${kafka.address}'], topic: '${input}', skipMissing: true });
        export default readStream(source, { id: t.string() })
          .dropDuplicates('id')
          .writeStream(foreachBatch(() => {}), { checkpoint: 'own', batchRows: 3 });`,
    });
    await javaTool().send(input, records('a', 'b', 'a', 'a', 'c'));
    await Promise.all([
      cli(at(), `dedup ${url(input)} --key id --batch-rows 3 --out ${url(output)} --checkpoint piped`),
      cli(at(), 'run job.ts --once'),
    ]);
    const why = (words) => cli(at(), `why ${words} --key a --json`);
    const whole = await why('piped');
    expect(fates(whole), whole.stderr).toEqual(['0 kept', '0 repeat', '1 repeat']);
    expect(whole.rows()[2]).toMatchObject({ row: { id: 'a' }, detail: `of ${whole.rows()[0].place}` });
    expect(await javaTool().consume(output)).toHaveLength(3);

    await javaTool().deleteRecords(input, 0, 1);
    for (const cut of await Promise.all(['piped', 'own --job job.ts'].map(why))) {
      expect(fates(cut), cut.stderr).toEqual(['1 repeat']);
      expect(cut.stderr).toMatch(/Batch 0 is left out, as its input is gone.*offsets 0 to 0/);
    }

    await javaTool().deleteTopic(input);
    expect((await why('piped')).stderr).toMatch(/Batch 0 is left out, as its input is gone/);
  });

  test('why reads each topic of a list again', async () => {
    const topics = [await newTopic(), await newTopic()];
    const at = scratch({
      'job.ts': `import { foreachBatch, fromKafka, readStream, t } from 'millrace';
        export default readStream(fromKafka({ brokers: ['${kafka.address}'], topic: ${JSON.stringify(topics)} }), { id: t.string() })
          .dropDuplicates('id')
          .writeStream(foreachBatch(() => {}), { checkpoint: 'own' });`,
    });
    for (const topic of topics) await javaTool().send(topic, records('b', 'a'));
    await cli(at(), 'run job.ts --once');
    const rows = (await cli(at(), 'why own --job job.ts --key a --json')).rows();
    expect(rows.map(({ place }) => place).sort()).toEqual(topics.map((topic) => `${topic}[0]:1`).sort());
    expect(rows).toMatchObject([{ fate: 'kept' }, { fate: 'repeat', detail: `of ${rows[0].place}` }]);
  });
});
