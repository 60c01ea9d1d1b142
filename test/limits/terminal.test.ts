import { expect, test } from 'vitest';
import { bin, launch } from '../support/cli.js';
import { jsonLines, root, scratch } from '../support/folders.js';
import { bomb, withSmallHeap } from './small-heap.js';

const HOSTILE = 'x\x1b[2J\x07\r\x7f\x9b\u202e\u2066\u200f\u061c\u2028x';
const SHOWN = String.raw`\u009b\u202e\u2066\u200f\u061c\u2028x`;
const row = { a: 1, [HOSTILE]: HOSTILE };
const job = (steps) => `import { fromFiles, readStream, t, toConsole } from ${JSON.stringify(`${root}dist/index.js`)};
  const name = ${JSON.stringify(HOSTILE)};
  export default readStream(fromFiles('in'), { [name]: t.string() })${steps}.writeStream(toConsole(), { trigger: 'drain', name });`;

const files = {
  [`in/${HOSTILE}.jsonl`]: `${jsonLines([row, row, { ...row, a: HOSTILE }])}${HOSTILE}\n`,
  [`binary/${HOSTILE}`]: 'PK\x03\x04',
  'console.mjs': job(''),
  'function.mjs': job('.map((row) => { throw new Error(row[name]); })'),
  'crash.mjs': `throw new Error(${JSON.stringify(HOSTILE)});`,
  'terminal.cjs': 'process.stdout.isTTY = true;',
};

test.each([
  ['a table, warnings and rejected rows', 'dedup in --key a'],
  ['CSV', 'show in --format csv'],
  ['JSON Lines', 'show in --format jsonl'],
  ['the summary', `dedup in --out ${HOSTILE}`],
  ['a bad row', 'dedup in --strict'],
  ['an unknown column', 'dedup in --key b'],
  ['an unreadable file', 'dedup binary'],
  ['toConsole', 'run console.mjs'],
  ['the error of a function', 'run function.mjs'],
  ['the error of a job file', 'run crash.mjs'],
])('no control character reaches a terminal in %s', async (_, args) => {
  const at = scratch(files);
  const command = [process.execPath, '--require', at('terminal.cjs'), bin, ...args.split(' ')];
  const { stdout, stderr } = await launch(command, at()).ended;
  expect(stdout + stderr).toContain(SHOWN);
  expect(stdout + stderr).not.toMatch(/[^\n -~…]/);
});

test('a rejected row of megabytes of control characters is printed under a small heap', async () => {
  const { status, stderr } = await withSmallHeap(bomb('{"a":1}\n{"a":2}\n', '\x7f', 6));
  expect({ status, escaped: stderr.length > 36 * 2 ** 20 }).toEqual({ status: 0, escaped: true });
});
