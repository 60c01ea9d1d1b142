import { cpSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { scratch } from '../support/folders.js';
import { runScript } from '../support/sql.js';
import { here, scripts } from './flink/scripts.mjs';

const answers = JSON.parse(readFileSync(here('answers.json'), 'utf8'));
const sorted = (rows) => rows.map((row) => JSON.stringify(row)).sort();

/** The rows that a changelog leaves. */
function settled(changes) {
  const rows = [];
  for (const [kind, ...cells] of changes) {
    if (kind.startsWith('+')) rows.push(JSON.stringify(cells));
    else rows.splice(rows.indexOf(JSON.stringify(cells)), 1);
  }
  return rows.sort();
}

function run(text, options) {
  const at = scratch();
  cpSync(here('data'), at(), { recursive: true });
  return runScript(text, at(), options);
}

test('each script has its recording', () => expect(Object.keys(answers)).toEqual([...scripts.keys()]));

test.each([...scripts])("%s gives Flink's answer, however it is cut into batches", async (name, text) => {
  const { error, columns, changes } = answers[name];
  if (error !== undefined) return expect(run(text, {})).rejects.toThrow(/^test\.sql:\d+:\d+: /);
  for (const batchRows of [1000, 2]) {
    const shown = await run(text, { batchRows });
    expect([shown.columns, sorted(shown.rows)]).toEqual([columns, settled(changes)]);
  }
});

test.each(['the last row to arrive', 'the last row by event time', 'the last row by a number with nulls and ties'])(
  "on a stream that does not end, %s gives Flink's changelog for each key",
  async (name) => {
    const live = scripts.get(name).replace("'readings.csv',", "'readings.csv', 'source.monitor-interval' = '1 s',");
    const byKey = (changes) => changes.toSorted((a, b) => a[1].localeCompare(b[1]));
    expect(byKey((await run(live, { trigger: 'availableNow' })).rows)).toEqual(byKey(answers[name].changes));
  },
);
