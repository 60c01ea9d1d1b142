import type { Field } from '../../columns/batch.js';
import type { JoinColumns } from './sides.js';

export const JOIN_TYPES = ['inner', 'left', 'right', 'full', 'semi'] as const;
export type JoinType = (typeof JOIN_TYPES)[number];

/** What all joins are given. */
export interface JoinRule {
  readonly name: string | undefined;
  readonly columns: JoinColumns;
  readonly type: JoinType;
  readonly output: readonly Field[];
  /** The names of the sources before each side. */
  readonly sources: readonly [left: readonly string[], right: readonly string[]];
}

/**
 * A left row matches a right one if `left.time - before <= right.time <= left.time + after`. Where the sides have no
 * time, both are infinite, and rows stay until the input is drained.
 */
export interface IntervalRule extends JoinRule {
  readonly before: number;
  readonly after: number;
  /** For bounded input whose times have no watermark: no row is late, and all stay until the input is drained. */
  readonly keepsAll?: boolean;
}

/** By side: whether a row that never matches is emitted. */
export function outerSidesOf(type: JoinType): readonly [left: boolean, right: boolean] {
  return [type === 'left' || type === 'full', type === 'right' || type === 'full'];
}
