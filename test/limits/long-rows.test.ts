import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { cli } from '../support/cli.js';
import { append, readLines, scratch } from '../support/folders.js';

const LONG = 'x'.repeat(17 << 20);
const DEDUP = '--key a --out out --format jsonl';
const tooLong = (line) => ({ kind: 'unreadable', reason: expect.stringContaining('16 MB'), position: { line } });
const keys = (at) => readLines(at('out')).map(({ a }) => a);

describe('once a query has committed, a row past 16 MB is rejected and reading goes on', () => {
  test.each([
    ['JSON Lines', '', (a, b) => `{"a":${a},"b":"${b}"}\n`],
    ['CSV', 'a,b\n', (a, b) => `${a},${b}\n`],
    ['CSV with quotes', 'a,b\n', (a, b) => `${a},"${b}"\n`],
    ['a JSON array', '[\n', (a, b) => `{"a":${a},"b":"${b}"},\n`],
    ['a JSON document', '{"data":[\n', (a, b) => `{"a":${a},"b":"${b}"},\n`],
    ['line protocol', '', (a, b) => `m a=${a},b="${b}"\n`],
  ])('in %s', async (_, head, row) => {
    const at = scratch({ input: head + row(1, 'y') });
    const run = () => cli(at(), `dedup input ${DEDUP}`);
    await run();
    append(at('input'), row(2, LONG) + row(3, 'y'));
    await run();
    append(at('input'), row(4, 'y'));
    expect((await run()).stderr).toContain('1 row in');
    expect(keys(at)).toEqual([1, 3, 4]);
    const rejected = readLines(at('out_rejected'));
    expect(rejected).toMatchObject([tooLong(head ? 3 : 2)]);
    expect(rejected[0].raw.length).toBeLessThanOrEqual(1024);
  });

  test.each([
    ['JSON Lines', `{"a":2,"b":"${LONG}"}\n{"a":3}\n`, 1],
    ['gzip', gzipSync(`{"a":2,"b":"${LONG}"}\n{"a":3}\n`), 1],
    ['CSV', `a,b\n2,${LONG}\n3,y\n`, 2],
    ['line protocol', `m a=2,b="${LONG}"\nm a=3\n`, 1],
  ])('as the first of a new file of %s', async (_, content, line) => {
    const at = scratch({ 'in/1': '{"a":1}\n' });
    await cli(at(), `dedup in ${DEDUP}`);
    append(at('in/2'), content);
    await cli(at(), `dedup in ${DEDUP}`);
    expect(keys(at)).toEqual([1, 3]);
    expect(readLines(at('out_rejected'))).toMatchObject([tooLong(line)]);
  });

  test('in a pipe', async () => {
    const at = scratch();
    await cli(at(), `dedup - ${DEDUP}`, '{"a":1}\n');
    await cli(at(), `dedup - ${DEDUP}`, `{"a":2}\n{"a":3,"b":"${LONG}"}\n{"a":4}\n`);
    expect(keys(at)).toEqual([1, 2, 4]);
    expect(readLines(at('out_rejected'))).toMatchObject([tooLong(2)]);
  });
});
