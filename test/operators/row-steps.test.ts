import { t } from 'millrace';
import { expect, test } from 'vitest';
import { at, drive, event, events } from '../support/driver.js';
import { failure } from '../support/jobs.js';

function checked(row) {
  if (row.value < 0) throw new Error('negative');
  return row;
}

function* twice(row) {
  yield row;
  yield checked(row);
}

const steps = {
  filter: (options) => events.filter(checked, options),
  map: (options) => events.map(checked, options),
  'map with a schema': (options) => events.map(checked, event, options),
  flatMap: (options) => events.flatMap(twice, options).dropDuplicates(),
  withColumns: (options) =>
    events.withColumns({ value: t.double() }, (row) => ({ value: checked(row).value }), options),
};

test.each(Object.entries(steps))("with onError: 'reject', %s rejects a row for which it throws", async (_, step) => {
  const rows = [at(1), at(2, 'b', -1), at(3, 'c', 5), at(4, 'd', 6)];
  const next = step({ onError: 'reject' }).filter(({ id }) => id !== 'd' || expect.unreachable(), {
    onError: 'reject',
  });
  expect(await (await drive(next)).add(rows)).toMatchObject([
    {
      rows: [rows[0], rows[2]],
      rejected: [
        { kind: 'failed', reason: expect.stringContaining('negative'), position: { line: 2 }, values: { id: 'b' } },
        { kind: 'failed', position: { line: 4 } },
      ],
    },
  ]);
  await expect((await drive(step(undefined))).add(rows)).rejects.toMatchObject(failure('FUNCTION_FAILED', 'negative'));
});

test('a result that does not fit leaves none of its cells behind', async () => {
  const schema = { id: t.string().nullable(), n: t.int() };
  const stream = events.map(({ id, value }) => ({ id: id || null, n: value }), schema, { onError: 'reject' });
  const [{ rows, rejected }] = await (await drive(stream)).add([at(1, '', 0.5), at(2, 'b', 2)]);
  expect([rows, rejected.length]).toEqual([[{ id: 'b', n: 2 }], 1]);
});

test('a column may be named onError', async () => {
  const stream = events.map(({ id }) => ({ onError: id }), { onError: t.string() });
  expect(await (await drive(stream)).add([at(1)])).toMatchObject([{ rows: [{ onError: 'a' }] }]);
});

test.each([{ onError: 'skip' }, { onErorr: 'reject' }])('%j is refused', (options) => {
  for (const step of Object.values(steps))
    expect(() => step(options)).toThrow(expect.objectContaining(failure('INVALID_OPTION', 'onError')));
});
