import type { JoinOutput } from './join-output.js';
import type { IntervalRule } from './join-rule.js';
import { type KeyRows, RowList } from './key-rows.js';
import { LEFT } from './sides.js';

/** Finds the pairs of one key's rows of which at least one is new. Pairs of stored rows were found by an earlier batch. */
export class Matcher {
  private readonly lefts = new RowList();
  private readonly storedLefts = new RowList();
  private readonly rights = new RowList();

  constructor(
    private readonly rows: KeyRows,
    private readonly output: JoinOutput,
    private readonly rule: IntervalRule,
  ) {}

  /** The rows from `firstNew` on are new. */
  match(firstNew: number): void {
    const { rows, lefts, storedLefts, rights } = this;
    const isSemi = this.rule.type === 'semi';
    lefts.length = storedLefts.length = rights.length = 0;
    for (let row = 0; row < rows.count; row++) {
      if (rows.sideOf(row) !== LEFT) rights.push(row);
      else if (row >= firstNew || isSemi) lefts.push(row);
      else storedLefts.push(row);
    }
    if (rights.length === 0) return;
    rights.sortBy(rows.times);
    for (let i = 0; i < lefts.length; i++) this.matchLeft(lefts.items[i], isSemi);
    if (storedLefts.length === 0) return;
    storedLefts.sortBy(rows.times);
    for (let i = 0; i < rights.length; i++) if (rights.items[i] >= firstNew) this.matchRight(rights.items[i]);
  }

  private matchLeft(left: number, isSemi: boolean): void {
    const { rows, rights, output } = this;
    const { times } = rows;
    const { before, after } = this.rule;
    for (let i = rights.lowerBound(times, before, times[left]); i < rights.length; i++) {
      const right = rights.items[i];
      if (times[right] > times[left] + after) return;
      rows.setMatched(left);
      if (isSemi) return output.addAlone(left, right);
      rows.setMatched(right);
      output.addPair(left, right);
    }
  }

  private matchRight(right: number): void {
    const { rows, storedLefts, output } = this;
    const { times } = rows;
    const { before, after } = this.rule;
    for (let i = storedLefts.lowerBound(times, after, times[right]); i < storedLefts.length; i++) {
      const left = storedLefts.items[i];
      if (times[left] > times[right] + before) return;
      rows.setMatched(left);
      rows.setMatched(right);
      output.addPair(left, right);
    }
  }
}
