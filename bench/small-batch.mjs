// The time of a batch of 100 new ids, in a query that has ten million and in one that has none.
import { mkdirSync, readdirSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ask, fastest, generate, inFolder, isLeftOut, literal, medians } from './compare.mjs';
import { node, sparks } from './install.mjs';
import { median, start } from './measure.mjs';
import { printTable, printTargets } from './tables.mjs';

const [ROWS, BATCHES, TRIGGER] = [100, 30, 10];

function batchMillis(commandFor, keys, options) {
  return inFolder(options, async (output, folder) => {
    const { input, kept = 0 } = keys > 0 ? generate('distinct', keys, options) : {};
    mkdirSync(join(folder, 'in'));
    for (const name of input ? readdirSync(input) : []) symlinkSync(join(input, name), join(folder, 'in', name));
    const query = start(commandFor(output), folder);
    try {
      await query.reach(keys);
      for (let batch = 0; batch < BATCHES; batch++) {
        const lines = Array.from(
          { length: ROWS },
          () => `{"id":"${crypto.randomUUID()}","ts":"2024-01-02T00:00:00.000Z","amount":1}\n`,
        );
        writeFileSync(join(folder, 'next'), lines.join(''));
        renameSync(join(folder, 'next'), join(folder, 'in', `small-${batch}.jsonl`));
        await query.reach(keys + ROWS * (batch + 1));
      }
    } finally {
      await query.stop();
    }
    const [[count]] = await ask(`SELECT count(*) FROM ${literal(`${output}/*.parquet`)}`);
    if (Number(count) !== kept + ROWS * BATCHES) throw new Error(`${count} rows were written, which is wrong.`);
    return { millis: median(query.batches.slice(-BATCHES / 2).map(({ durationMs }) => durationMs)) };
  });
}

export async function smallBatch(options) {
  const keys = Number(options.rows ?? 10_011_000);
  const args = (output) => ['distinct', join(output, '../in'), output, 1_000_000, TRIGGER];
  const ours = (output) => node('jobs/run.mjs', ...args(output));
  const contenders = [
    ['millrace', ours, keys],
    ['millrace, with no state', ours, 0],
    ['Spark', (output) => sparks(...args(output)), keys],
  ].filter(([name]) => !isLeftOut(name, options));
  const [runs, choose] = [contenders.map(() => []), fastest('millis')];
  for (let run = 0; run < Number(options.runs); run++)
    for (const [i, [name, commands, size]] of contenders.entries())
      runs[i].push(await choose(name, commands, (commandFor) => batchMillis(commandFor, size, options)));
  const [full, empty, spark] = runs.map(medians);
  console.log(`\n## small-batch: ${ROWS} rows, after ${keys.toLocaleString('en')}\n`);
  printTable(
    ['', 'Milliseconds'],
    runs
      .map(medians)
      .map(({ setting, millis }, i) => [contenders[i][0] + (setting ? `, ${setting}` : ''), String(millis)]),
  );
  printTargets([
    ['Time, against no state', full.millis / empty.millis, { most: 2 }],
    ["Time, against Spark's", full.millis / spark?.millis, { most: 0.1 }],
  ]);
}
