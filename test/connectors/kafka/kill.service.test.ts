import { existsSync, readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { randomFrom } from '../../durability/growing-input.js';
import { cli, launchCli } from '../../support/cli.js';
import { effort, isLong } from '../../support/effort.js';
import { scratch } from '../../support/folders.js';
import { lastOf, until } from '../../support/running.js';
import { describeWith, startJavaTool, startKafka } from '../../support/services.js';

const KILLS = effort(9, 50);

/** Records of 20 keys, and those of them whose value differs from their key's last. */
function readings(random) {
  const [last, kept] = [new Map(), []];
  let n = 0;
  const next = () => {
    const [key, tmp] = [`band-${Math.floor(20 * random())}`, Math.floor(3 * random())];
    const record = { key, value: JSON.stringify({ usr: key, tmp, n: n++ }) };
    if (last.get(key) !== tmp) kept.push(record);
    last.set(key, tmp);
    return record;
  };
  return { kept, more: (count) => Array.from({ length: count }, next) };
}

const byKey = (records) =>
  records.map(({ key, value }) => [`${key}`, `${value}`]).sort(([a], [b]) => a.localeCompare(b));

describeWith('kafka', 'from topic to topic', () => {
  test(`${KILLS} kills and two restarts of the broker lose, double and reorder nothing`, {
    timeout: 900_000,
  }, async () => {
    const broker = await startKafka();
    const tool = startJavaTool(broker.address);
    onTestFinished(() => Promise.all([tool.stop(), broker.kill()]));
    await tool.createTopic('in', { partitions: 4 });
    await tool.createTopic('out', { partitions: 3 });
    const [at, random] = [scratch(), randomFrom(Number(process.env.SEED ?? 1))];
    const input = readings(random);
    const once = `changes kafka://${broker.address}/in --key usr --value tmp --out kafka://${broker.address}/out --checkpoint . --batch-rows 40`;
    const staged = at('staged/kafka-0');
    const isPublishing = () =>
      existsSync(staged) && readdirSync(staged).some((name) => Number.parseInt(name, 10) === lastOf(at(), 'commits'));
    const landed = { beforeAnyCommit: 0, betweenPlanAndCommit: 0, whilePublishing: 0 };
    let startUpMillis = 500;
    for (let kill = 0; kill < KILLS; kill++) {
      await tool.send('in', input.more(600));
      const [before, started] = [lastOf(at(), 'commits'), performance.now()];
      const run = launchCli(at(), `${once} --follow --trigger 10ms`);
      if (kill % 3 === 0) await sleep(startUpMillis * Math.sqrt(random()));
      else {
        await until(run, () => lastOf(at(), 'commits') > before);
        startUpMillis = performance.now() - started;
        await sleep(random() * 60);
      }
      // The query outlives one clean stop of the broker and one crash.
      const outage = { [3 * Math.floor(KILLS / 9) + 1]: 'stop', [6 * Math.floor(KILLS / 9) + 1]: 'kill' }[kill];
      if (outage) {
        await broker[outage]();
        await until(run, () => /is away.*keeps trying/.test(run.printed.stderr));
        await broker.start();
        const stalledAt = lastOf(at(), 'commits');
        await tool.send('in', input.more(600));
        await until(run, () => lastOf(at(), 'commits') > stalledAt && run.printed.stderr.includes('is back'));
      }
      // Planning takes little time beside publishing, so some kills wait for it.
      const deadline = performance.now() + 300;
      if (kill % 3 === 2)
        await until(run, () => lastOf(at(), 'offsets') > lastOf(at(), 'commits') || performance.now() > deadline);
      run.child.kill('SIGKILL');
      const { signal, stderr } = await run.ended;
      expect(signal, stderr).toBe('SIGKILL');
      if (lastOf(at(), 'commits') === before) landed.beforeAnyCommit++;
      else if (isPublishing()) landed.whilePublishing++;
      else if (lastOf(at(), 'offsets') > lastOf(at(), 'commits')) landed.betweenPlanAndCommit++;
    }
    expect(await cli(at(), once)).toMatchObject({ status: 0 });
    await expect
      .poll(async () => (await tool.consume('out')).length, { timeout: 20_000 })
      .toBeGreaterThanOrEqual(input.kept.length);
    expect(byKey(await tool.consume('out'))).toEqual(byKey(input.kept));
    if (!isLong) return;
    console.log(landed);
    for (const count of Object.values(landed)) expect(count).toBeGreaterThanOrEqual(5);
  });
});
