// Puts a graph into layers, with sources in the first and outputs in the last. It knows nothing of pixels.
import type { DrawnEdge, JobGraph } from '../api.js';

/** A node, or a place that an edge keeps free in a layer that it crosses. */
export interface Spot {
  readonly node: number | undefined;
  readonly layer: number;
  /** The position across its layer, from 0 to 1. */
  across: number;
  readonly before: Spot[];
  readonly after: Spot[];
}

export interface Layout {
  readonly layers: readonly (readonly Spot[])[];
  readonly paths: readonly { readonly edge: DrawnEdge; readonly spots: readonly Spot[] }[];
}

export function layOut({ nodes, edges }: JobGraph): Layout {
  const depths = nodes.map(() => 0);
  for (const { from, to } of edges.toSorted((a, b) => a.to - b.to)) depths[to] = Math.max(depths[to], depths[from] + 1);
  const last = Math.max(...depths);
  const layers = Array.from({ length: last + 1 }, (): Spot[] => []);
  const addSpot = (node: number | undefined, layer: number): Spot => {
    const spot = { node, layer, across: 0, before: [], after: [] };
    layers[layer].push(spot);
    return spot;
  };
  const ofNodes = nodes.map((_, node) => addSpot(node, edges.some(({ from }) => from === node) ? depths[node] : last));
  const paths = edges.map((edge) => {
    const [first, end] = [ofNodes[edge.from], ofNodes[edge.to]];
    const crossed = Array.from({ length: end.layer - first.layer - 1 }, (_, i) => first.layer + 1 + i);
    const spots = [first, ...crossed.map((layer) => addSpot(undefined, layer)), end];
    for (const [i, spot] of spots.slice(1).entries()) {
      spot.before.push(spots[i]);
      spots[i].after.push(spot);
    }
    return { edge, spots };
  });
  // A spot goes near its neighbours, in a sweep down, one up and one down, which undoes most crossings.
  for (const layer of layers) arrange(layer, 'before');
  for (const layer of layers.toReversed()) arrange(layer, 'after');
  for (const layer of layers) arrange(layer, 'before');
  return { layers, paths };
}

function arrange(layer: Spot[], side: 'before' | 'after'): void {
  const wish = (spot: Spot): number =>
    spot[side].length === 0 ? spot.across : spot[side].reduce((sum, { across }) => sum + across, 0) / spot[side].length;
  layer.sort((a, b) => wish(a) - wish(b));
  for (const [i, spot] of layer.entries()) spot.across = (i + 0.5) / layer.length;
}
