import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { seededRandom } from '../../../src/testing/volatile-files.js';
import { cli, launchCli } from '../../support/cli.js';
import { effort, isLong } from '../../support/effort.js';
import { readLines, scratch } from '../../support/folders.js';
import { brokerProxy, numbers, ownBroker, publisher, setUp } from '../../support/mqtt.js';
import { lastOf, until } from '../../support/running.js';
import { useS3 } from '../../support/s3.js';
import { describeWith } from '../../support/services.js';

const idsIn = (folder) =>
  readLines(folder)
    .map(({ id }) => id)
    .sort((a, b) => a - b);

describeWith('mosquitto', 'MQTT under kills', () => {
  const versions = [['MQTT 5'], ...(isLong ? [['MQTT 3.1.1', { version5: 'refused' }]] : [])];

  test.each(versions)(
    '%s: every message arrives, and once after dedup, though the broker restarts too',
    async (_, kind) => {
      const [at, broker, random] = [scratch(), await ownBroker({ persistence: true }), seededRandom(1)];
      const { url } = kind ? await brokerProxy(broker, kind) : broker;
      const line = `dedup ${url}/s/# --key id --out out --format jsonl`;
      expect(await cli(at(), line)).toMatchObject({ status: 0 });
      const device = await publisher(broker.url);
      let [sent, isPublishing] = [0, true];
      const publishing = (async () => {
        for (; isPublishing; sent += 20) {
          await Promise.all(numbers(20, sent).map((id) => device.send(`s/${id % 7}`, { id })));
          await sleep(kind ? 40 : 5);
        }
      })();
      for (let kill = 0; kill < effort(4, 50); kill++) {
        const planned = lastOf(at('out_checkpoint'), 'offsets');
        const run = launchCli(at(), `${line} --follow --trigger 30ms`);
        // Every fifth run dies about when it connects.
        if (kill % 5 !== 4) await until(run, () => lastOf(at('out_checkpoint'), 'offsets') > planned);
        const restarted = kill % 3 === 1 && broker.stop().then(broker.start);
        await sleep(400 * random() ** 2 + (kill % 5 === 4 ? 150 : 0));
        run.child.kill('SIGKILL');
        expect(await run.ended).toMatchObject({ signal: 'SIGKILL' });
        await restarted;
      }
      isPublishing = false;
      await publishing;
      expect(await cli(at(), line)).toMatchObject({ status: 0 });
      expect(sent).toBeGreaterThan(200);
      expect(idsIn(at('out'))).toEqual(numbers(sent));
      expect(readLines(at('out_rejected'))).toEqual([]);
    },
  );
});

// Only a checkpoint on S3 can have two owners, and its server takes long to start.
if (isLong)
  describeWith(['mosquitto', 's3'], 'a paused owner of an MQTT session', () => {
    const s3 = useS3();

    test.each([
      ['MQTT 5', {}],
      ['MQTT 3.1.1', { version5: 'refused' }],
    ])('%s: it stops when it wakes, and the new owner misses nothing', async (_, kind) => {
      const [at, { proxy, device }] = [scratch(), await setUp({ proxy: kind })];
      const line = `dedup ${proxy.url}/s/# --key id --out out --format jsonl --checkpoint ${s3.newPlace()}`;
      const send = (from) => Promise.all(numbers(10, from).map((id) => device.send('s/a', { id })));
      expect(await cli(at(), line)).toMatchObject({ status: 0 });
      await send(0);
      const old = launchCli(at(), `${line} --follow --trigger 1h`);
      await until(old, () => idsIn(at('out')).length === 10);
      // It holds these in memory, and has not acknowledged them.
      await send(10);
      await sleep(20);
      old.child.kill('SIGSTOP');
      const next = launchCli(at(), `${line} --follow --trigger 50ms`);
      await until(next, () => idsIn(at('out')).length === 20);
      old.child.kill('SIGCONT');
      await send(20);
      expect(await old.ended).toMatchObject({ status: 1, stderr: expect.stringContaining('another process') });
      await send(30);
      await until(next, () => idsIn(at('out')).length === 40);
      next.child.kill('SIGTERM');
      expect(await next.ended).toMatchObject({ status: 0 });
      expect(idsIn(at('out'))).toEqual(numbers(40));
    });
  });
