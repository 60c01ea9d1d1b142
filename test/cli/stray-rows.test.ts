import { fromFiles, fromObservable, readStream, t, toJsonLines } from 'millrace';
import { of } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { cli } from '../support/cli.js';
import { jsonLines, readLines, save, scratch } from '../support/folders.js';
import { finish } from '../support/jobs.js';

const wide = (count, prefix = 'f') => Object.fromEntries(Array.from({ length: count }, (_, i) => [prefix + i, i]));
const iso = (v) => ({ ts: `2024-05-01T10:00:0${v}Z`, v });
const SLASHED = { ts: '03/06/2024 10:00', k: 'b', v: 9 };

/** One run after each file. A file may come with flags of its own. */
async function runs(args, ...files) {
  const at = scratch();
  for (const [i, file] of files.entries()) {
    const [content, ...flags] = [file].flat();
    save(at(`in/${i}`), content);
    const { status, stderr } = await cli(at(), [...`${args} --out out --format jsonl`.split(' '), ...flags]);
    expect(status, stderr).toBe(0);
  }
  const rows = readLines(at('out'));
  const rejects = readLines(at('out_rejected')).map(({ position, reason }) => `${position.line}: ${reason}`);
  return { rows, values: rows.map(({ v }) => v), rejects };
}

describe('once a query has committed', () => {
  test.each([
    ['5,000 fields', wide(5000), 'there are more than 4096 columns'],
    ['a name of 11,000 characters', { ['n'.repeat(11_000)]: 1 }, 'longer than 10000 characters'],
  ])('a record with %s is rejected, and adds no column', async (_, fields, reason) => {
    const later = jsonLines([{ v: 2 }, { v: 3, ...fields }, { v: 4, note: 'new' }]);
    const { rows, rejects } = await runs('changes in --value v', jsonLines([{ v: 1 }]), later);
    expect(rows).toEqual([{ v: 1 }, { v: 2, note: null }, { v: 4, note: 'new' }]);
    expect(rejects).toEqual([expect.stringMatching(`^2: .*${reason}`)]);
  });

  test('the rows whose new fields the schema has no room for are rejected, in one file or in several', async () => {
    const rows = [wide(3000), wide(2000, 'g'), wide(1000, 'h'), wide(100, 'i'), wide(5)].map((row, v) => ({
      ...row,
      v,
    }));
    const at = scratch({ 'in/0': jsonLines([{ v: -1 }]) });
    const args = 'changes in --value v --out out --format jsonl';
    await cli(at(), args);
    for (const [i, row] of rows.entries()) save(at(`in/1-${i}`), jsonLines([row]));
    await cli(at(), args);
    expect(readLines(at('out')).map(({ v }) => v)).toEqual([-1, 0, 2, 4]);
    const together = await runs('changes in --value v', jsonLines([{ v: -1 }]), jsonLines(rows));
    expect([together.values, together.rejects.length]).toEqual([[-1, 0, 2, 4], 2]);
  });

  test.each(['03/06/2024 10:00', '03/06/24 10:00'])('the date %s is rejected, also alone in its batch', async (ts) => {
    const files = [iso(1), { ts, v: 9 }, iso(2)].map((row) => jsonLines([row]));
    const { values, rejects } = await runs('changes in --time ts --value v', ...files);
    expect([values, rejects]).toEqual([[1, 2], [expect.stringContaining('--time-format')]]);
  });

  test('a date in doubt is rejected under a declared schema', async () => {
    const at = scratch({ 'in/a': jsonLines([iso(1)]) });
    const job = readStream(fromFiles(at('in')), { ts: t.timestamp(), v: t.int() }).writeStream(toJsonLines(at('out')), {
      trigger: 'availableNow',
    });
    await finish(job);
    save(at('in/b'), jsonLines([SLASHED]));
    await finish(job);
    expect(readLines(at('out_rejected'))).toMatchObject([{ reason: expect.stringContaining('3 June or 6 March') }]);
  });

  test('dates of another spelling are read again once one shows their order', async () => {
    const files = [
      [iso(1)],
      [SLASHED],
      [
        { ts: '04/06/2024', v: 2 },
        { ts: '13/06/2024', v: 3 },
      ],
    ].map(jsonLines);
    expect((await runs('changes in --time ts --value v', ...files)).values).toEqual([1, 2, 3]);
  });

  test('a number in doubt is rejected', async () => {
    const { values, rejects } = await runs('changes in --value v', 'k;v\na;1\n', 'k;v\na;1,234\na;2\n');
    expect([values, rejects]).toEqual([[1, 2], [expect.stringMatching(/^2: .*1.234 or 1234.*--decimal/)]]);
  });
});

describe('a stored --time-format', () => {
  const slashed = [jsonLines([SLASHED]), '--time-format', 'dd/MM/yyyy HH:mm'];
  const MAIN = 'changes in --key k --time ts --value v';

  test('the --time-format that a column began with still reads its own times, and ISO times too', async () => {
    const later = [
      { ...iso(1), k: 'a' },
      { ts: '2024-05-02', k: 'a', v: 2 },
      { ...SLASHED, v: 3 },
      { ts: 17, k: 'c', v: 4 },
    ];
    const { values, rejects } = await runs(MAIN, slashed, jsonLines(later));
    expect([values, rejects.length]).toEqual([[9, 1, 2, 3], 1]);
  });

  test('a --time-format that was added later goes with its flag', async () => {
    const epoch = (v) => ({ ts: 1_714_557_600 + v, k: 'a', v });
    const last = jsonLines([epoch(2), { ...SLASHED, v: 8 }, epoch(3)]);
    const { values, rejects } = await runs(MAIN, jsonLines([epoch(1)]), slashed, last);
    expect([values, rejects.length]).toEqual([[1, 9, 2, 3], 1]);
  });
});

test('a first batch of dates in doubt stops a query, whatever its source', async () => {
  const at = scratch();
  const job = readStream(fromObservable(of(SLASHED)), { ts: t.timestamp() }).writeStream(toJsonLines(at('out')));
  await expect(finish(job)).rejects.toMatchObject({ code: 'AMBIGUOUS_DATE' });
});

describe('a decimal mark that was learnt', () => {
  test.each([
    ['a comma', 'k;v\na;2,5\n', [2.5, 1.234, 1235]],
    ['a point', 'k;v\na;2.5\n', [2.5, 1234, 1.235]],
    ['a comma far down its file', `k;v\n${'a;2\n'.repeat(500)}a;2,5\n`, [2, 2.5, 1.234, 1235]],
    ['a point far down its file', `k,v\n${'a,2\n'.repeat(500)}a,2.5\n`, [2, 2.5, 1234, 1.235]],
  ])('an inferred decimal mark holds for later files, in one run or in two: %s', async (_, first, values) => {
    const second = 'k;v\na;1,234\na;1.235\n';
    expect((await runs('changes in --value v', first, second)).values).toEqual(values);
    const { rows } = await cli(scratch({ 'in/a': first, 'in/b': second })(), 'changes in --value v');
    expect(rows().map(({ v }) => v)).toEqual(values);
  });

  test('an inferred decimal mark yields to a file that shows its own', async () => {
    const { values } = await runs('changes in --value v', 'k;v\na;2,5\n', 'k;v\na;1,234\na;3.5\n');
    expect(values).toEqual([2.5, 1234, 3.5]);
  });

  test('an inferred decimal mark is kept for a declared schema', async () => {
    const at = scratch({ 'in/a': 'k;v\na;2,5\n' });
    const stream = readStream(fromFiles(at('in')), { v: t.double() });
    const job = stream.writeStream(toJsonLines(at('out')), { trigger: 'availableNow' });
    await finish(job);
    save(at('in/b'), 'k;v\na;1,234\n');
    await finish(job);
    expect(readLines(at('out'))).toEqual([{ v: 2.5 }, { v: 1.234 }]);
  });
});
