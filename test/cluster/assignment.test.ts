import fc from 'fast-check';
import { expect, test } from 'vitest';
import { assignTasks } from '../../src/cluster/membership/assignment.js';
import { tasksOf } from '../../src/cluster/stages.js';

const newcomer = { generation: -1, held: [], round: 0, done: [] };
const metadataAfter = (assignments, generation) =>
  new Map([...assignments].map(([id, { tasks, round, done }]) => [id, { generation, held: tasks, round, done }]));
const spread = (counts) => Math.max(...counts) - Math.min(...counts);

test('whoever comes and goes, two rebalances share all tasks evenly, and none ever has two holders', () => {
  const memberships = fc.array(fc.uniqueArray(fc.constantFrom(...'abcdefg'), { minLength: 1 }), { maxLength: 6 });
  fc.assert(
    fc.property(
      fc.integer({ min: 1, max: 3 }),
      fc.integer({ min: 1, max: 13 }),
      memberships,
      (count, partitions, all) => {
        const stages = tasksOf(Array(count).fill(partitions));
        let known = new Map();
        for (const [generation, ids] of all.entries()) {
          const members = new Map(ids.map((id) => [id, known.get(id) ?? newcomer]));
          const first = assignTasks(stages, members);
          for (const [id, { tasks }] of first)
            for (const [other, { held }] of members)
              expect(held.filter((task) => other !== id && tasks.includes(task))).toEqual([]);
          const second = assignTasks(stages, metadataAfter(first, generation));
          const shares = [...second.values()].map(({ tasks }) => tasks);
          expect(shares.flat().sort()).toEqual(stages.flat().sort());
          expect(spread(shares.map(({ length }) => length))).toBeLessThan(2);
          for (const stage of stages)
            expect(spread(shares.map((own) => own.filter((task) => stage.includes(task)).length))).toBeLessThan(2);
          known = metadataAfter(second, generation);
          expect(assignTasks(stages, known)).toEqual(second);
        }
      },
    ),
  );
});

test('only the tasks that have to move do', () => {
  const stages = tasksOf([12]);
  const three = assignTasks(stages, new Map([...'abc'].map((id) => [id, newcomer])));
  const joined = assignTasks(stages, metadataAfter(three, 1).set('0', newcomer));
  for (const id of 'abc')
    expect(joined.get(id)).toMatchObject({
      tasks: three.get(id).tasks.filter((task) => task !== joined.get(id).withheld[0]),
      withheld: [expect.any(String)],
    });
  const left = assignTasks(stages, new Map([...metadataAfter(three, 1)].slice(1)));
  for (const id of 'bc') expect(left.get(id).tasks).toEqual(expect.arrayContaining(three.get(id).tasks));
});

test('finished tasks are pooled, until a newcomer asks for all input of its own time', () => {
  const members = new Map(
    ['0.0', '0.1'].map((task) => [task, { generation: 4, held: [task], round: 2, done: [task] }]),
  );
  expect(assignTasks(tasksOf([2]), members).get('0.0')).toMatchObject({ round: 2, done: ['0.0', '0.1'] });
  expect(assignTasks(tasksOf([2]), members.set('new', newcomer)).get('0.0')).toMatchObject({ round: 3, done: [] });
});
