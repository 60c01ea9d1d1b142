import { expect, test } from 'vitest';
import { KeyFilter } from '../../src/inspect/key-filter.js';
import { createKeyGuesser } from '../../src/inspect/why/key-guesser.js';

test.each([
  ['usr', '1', 'bad,1,2', true],
  ['usr', '1', 'bad,2,1', undefined],
  ['usr', '1', 'bad;"1";2,5', true],
  ['usr', 'null', 'bad,,2', true],
  ['usr', '', ',1,2,3', undefined],
  ['usr', 'ada', 'bad,ada', true],
  ['usr', '1', '{"usr":2,"tmp":1,"ts":', false],
  ['usr', '1', '{"USR": 1, "ts":', true],
  ['usr', '1', '{"ts":"x","usr":12', undefined],
  ['a.id', 'x', '{"a":{"id":"y"},"v":{"x":', false],
  ['a.id', 'é', '{"a":{"id":"\\u00e9"},"v":', true],
])('by the column %s, whether the key %j is that of %s is %s', (column, key, raw, answer) => {
  const roles = { key: [column], time: [], value: [] };
  const fields = ['ts', column, 'tmp'].map((name) => ({ name, type: 'string', nullable: true }));
  const isOfKey = createKeyGuesser(
    new KeyFilter([key]),
    { kind: 'inferred', roles, types: [], time: {} },
    { fields, roles },
  );
  expect(isOfKey({ reason: '', raw })).toBe(answer);
});
