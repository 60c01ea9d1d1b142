import { fromFiles, readStream, t, toJsonLines } from 'millrace';
import { expect, test } from 'vitest';
import { sliceRows } from '../../src/columns/reshape.js';
import { chainOf, graphOf } from '../../src/engine/graph.js';
import { realEnvironment } from '../../src/engine/process.js';
import { explainKey } from '../../src/inspect/why/explain.js';
import { stateSpec } from '../../src/operators/keyed.js';
import { scratch } from '../support/folders.js';
import { finish } from '../support/jobs.js';

test("why gives a stateful operator's own reason for a row that it drops without telling the tracer", async () => {
  const at = scratch({ in: '{"id":"a"}\n{"id":"a"}\n' });
  const firstRow = {
    kind: 'keyed',
    state: stateSpec('firstRow', { key: [{ name: 'id', type: 'string' }] }, { records: 'periods' }),
    dropReason: 'as it is not the first of its batch',
    run: (input) => sliceRows(input, 0, 1),
  };
  const job = readStream(fromFiles(at('in')), { id: t.string() }).writeStream(toJsonLines(at('out')), {
    trigger: 'availableNow',
  });
  const plan = { ...job.plan, graphFor: () => graphOf(chainOf([firstRow])) };
  await finish({ plan });
  expect((await explainKey(plan, ['a'], realEnvironment)).rows).toMatchObject([
    { fate: 'kept' },
    { fate: 'filtered', detail: 'as it is not the first of its batch' },
  ]);
});
