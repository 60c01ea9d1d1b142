import { describe, expect, test } from 'vitest';
import { bin, launch } from '../support/cli.js';
import { duckdb, literal } from '../support/duckdb.js';
import { scratch } from '../support/folders.js';

function changesWithin(gigabytes, at, env = {}) {
  const script = `ulimit -v ${gigabytes * 2 ** 20}; exec "$0" "$1" changes in --value v`;
  return launch(['bash', '-c', script, process.execPath, bin], at(), env).ended;
}

describe.runIf(process.platform === 'linux')('under ulimit -v', () => {
  test('with no room for the decoder, the error names an option that gives a result', async () => {
    const at = scratch({ in: 'k,v\n1,2\n' });
    const { stderr } = await changesWithin(4, at);
    expect(stderr).toMatch(/^millrace: .*ulimit -v.*\n.*\[LIMIT_EXCEEDED\]\n$/);
    const [, option] = /NODE_OPTIONS=(\S+)/.exec(stderr);
    expect((await changesWithin(4, at, { NODE_OPTIONS: option })).rows()).toEqual([{ k: 1, v: 2 }]);
  });

  test('with room for one decoder, the main thread does the work of the others', async () => {
    const at = scratch({ in: `k,v\n${`${'k'.repeat(100)},1\n`.repeat(200_000)}k,2\n` });
    expect((await changesWithin(16, at)).rows().map(({ v }) => v)).toEqual([1, 2]);
  });

  test('with no room for Zstandard too, a Parquet file is not taken for damaged', async () => {
    const at = scratch();
    await duckdb(`COPY (SELECT 1.5 AS v) TO ${literal(at('in'))} (FORMAT parquet, COMPRESSION zstd)`);
    expect((await changesWithin(4, at)).stderr).toMatch(/^millrace: .*ulimit -v/);
  });
});
