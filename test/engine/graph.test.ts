import { expect, test } from 'vitest';
import { toRows } from '../../src/columns/row-reader.js';
import { RowWriter } from '../../src/columns/row-writer.js';
import { chainOf, graphOf, operatorsOf, rewriteGraph } from '../../src/engine/graph.js';
import { runGraph } from '../../src/engine/run-graph.js';

const NONE = Number.NEGATIVE_INFINITY;
const TIME = { clock: 0, watermarks: { '': 100 }, drains: false, sources: [] };
const step = (name, traits = {}) => ({ name, ...traits });
const names = (graph) => operatorsOf(graph).map(({ name }) => name);

/** Runs the graph on one row. Gives what came out, and the times that each operator was given. */
async function run(graph, previous = {}) {
  const writer = new RowWriter([{ name: 'n', type: 'int', nullable: false }]);
  writer.add({ n: 1 });
  const given = [];
  const flows = await runGraph(graphOf(graph), TIME, {
    rowsOf: () => writer.finish(),
    stateOf: ({ name }) => ({ watermark: previous[name] ?? NONE }),
    run({ operator: { name } }, rows, times) {
      given.push([name, times.lateEventsWatermark, times.evictionWatermark, times.upstreamBuffers]);
      return rows;
    },
  });
  const [flow] = flows.values();
  return { ...flow, rows: toRows(flow.rows), given };
}

function diamond() {
  const shared = chainOf([step('watermark', { watermark: { delay: 0 } })]);
  const holding = step('holds', { outputWatermark: () => 40 });
  const inputs = [chainOf([holding], shared), chainOf([step('passes')], shared)];
  return chainOf([step('last')], { kind: 'union', inputs });
}

test('a step that two branches share runs once, and a union has the rows of both and the lower watermark', async () => {
  expect(await run(diamond())).toEqual({
    rows: [{ n: 1 }, { n: 1 }],
    watermark: 40,
    upstreamBuffers: true,
    given: [
      ['watermark', NONE, NONE, false],
      ['holds', NONE, 100, false],
      ['passes', NONE, 100, false],
      ['last', NONE, 40, true],
    ],
  });
});

test("an operator's watermark never falls below that of its previous batch", async () => {
  expect((await run(diamond(), { last: 70 })).given.at(-1)).toEqual(['last', 70, 70, true]);
});

test('a source that reports its watermark needs no operator to make one', async () => {
  const source = { kind: 'source', watermark: { delay: 0 }, upstreamBuffers: true };
  expect((await run(chainOf([step('first')], source))).given).toEqual([['first', NONE, 100, true]]);
});

test('a rewritten graph keeps its shared steps shared, and leaves the original alone', () => {
  const graph = diamond();
  const rewritten = rewriteGraph(graphOf(graph), (operator) =>
    operator.name === 'passes' ? [] : [step('before'), operator],
  );
  expect(names(rewritten)).toEqual(['before', 'watermark', 'before', 'holds', 'before', 'last']);
  expect(names(graph)).toEqual(['watermark', 'holds', 'passes', 'last']);
});
