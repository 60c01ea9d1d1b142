// The rules that take a second query or a vanished file to break, on the simulated disk.
import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fromFiles, fromObservable, readStream, t, toJsonLines } from 'millrace';
import { NEVER, of } from 'rxjs';
import { realEnvironment } from '../../src/engine/process.js';
import { RunningQuery } from '../../src/engine/query.js';
import { Machine } from '../../src/testing/machine.js';
import { seededRandom } from '../../src/testing/volatile-files.js';

const oneRow = fromObservable(of({ n: 1 }));

/** Each query's plan goes through `wrapPlan` before it starts. */
export function intruders(wrapPlan = (plan) => plan) {
  function start(disk, source, options = {}, steps = (stream) => stream) {
    const stream = steps(readStream(source, { n: t.int() }));
    const { plan } = stream.writeStream(toJsonLines('out'), { trigger: 'availableNow', ...options });
    return RunningQuery.start(wrapPlan(plan), { ...realEnvironment, disk });
  }
  const run = async (...given) => (await start(...given)).awaitTermination();
  return {
    async 'a second query on the checkpoint'(machine = new Machine(seededRandom(1))) {
      const disk = machine.boot();
      const first = await start(disk, fromObservable(NEVER), { trigger: '1h' });
      await assert.rejects(run(disk, oneRow), { code: 'CHECKPOINT_LOCKED' }).finally(() => first.stop());
    },
    async 'a second query on the output'(machine = new Machine(seededRandom(1))) {
      await run(machine.boot(), oneRow);
      machine.crash('power cut');
      await assert.rejects(run(machine.boot(), oneRow, { checkpoint: 'other' }), { code: 'OUTPUT_IN_USE' });
    },
    async 'output that has gone'(machine = new Machine(seededRandom(1))) {
      await run(machine.boot(), oneRow);
      for (const name of await machine.boot().list('out')) await machine.boot().remove(`out/${name}`);
      await assert.rejects(run(machine.boot(), oneRow), { code: 'OUTPUT_MISSING' });
    },
    async 'planned input that has gone'(machine = new Machine(seededRandom(1))) {
      const folder = mkdtempSync(join(tmpdir(), 'millrace-test-'));
      try {
        writeFileSync(join(folder, 'a'), '{"n":1}\n');
        await assert.rejects(run(machine.boot(), fromFiles(folder), {}, (stream) => stream.map(() => null)));
        rmSync(join(folder, 'a'));
        await assert.rejects(run(machine.boot(), fromFiles(folder)), { code: 'INPUT_GONE' });
      } finally {
        rmSync(folder, { recursive: true });
      }
    },
  };
}
