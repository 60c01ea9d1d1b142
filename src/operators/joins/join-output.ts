import { withRoom } from '../../base/bytes.js';
import { type ColumnBatch, columnNamed } from '../../columns/batch.js';
import type { Allocate } from '../../columns/scratch.js';
import type { IntervalTracer } from '../../contracts/operator.js';
import type { JoinMetadata } from '../metadata.js';
import type { JoinRule } from './join-rule.js';
import type { KeyRows } from './key-rows.js';
import { type CellTargets, RowDecoder } from './row-codec.js';
import { LEFT, RIGHT } from './sides.js';

const NO_INPUT = -1;

/** The result of an interval join in one batch. Stored rows are decoded, and the batch's own are taken from its columns. */
export class JoinOutput {
  private readonly decoder: RowDecoder;
  private readonly left: CellTargets;
  private readonly right: CellTargets;
  /** Without a left row, the key is the right row's. */
  private readonly rightAlone: CellTargets;
  /** For each row, the rows of the batch's input that give its left columns, its right ones and its key. */
  private lefts: Int32Array;
  private rights: Int32Array;
  private keys: Int32Array;

  constructor(
    private readonly rows: KeyRows,
    private readonly rule: JoinRule,
    { left, right }: Pick<JoinMetadata, 'left' | 'right'>,
    private readonly tracer: IntervalTracer | undefined,
    { expectedRows, allocate }: { expectedRows: number; allocate: Allocate },
  ) {
    const { names, inputs } = rule.columns;
    const isKey = (name: string): boolean => inputs[RIGHT].key.some((field) => field.name === name);
    this.decoder = new RowDecoder(rule.output, expectedRows, allocate);
    this.lefts = allocate(new Int32Array(0), expectedRows);
    this.rights = allocate(this.lefts, expectedRows);
    this.keys = allocate(this.lefts, expectedRows);
    this.left = this.decoder.targetsOf(left, (name) => names[LEFT].get(name));
    this.right = this.decoder.targetsOf(right, (name) => (isKey(name) ? undefined : names[RIGHT].get(name)));
    this.rightAlone = this.decoder.targetsOf(right, (name) => names[RIGHT].get(name));
  }

  get length(): number {
    return this.decoder.length;
  }

  addPair(left: number, right: number): void {
    const { inputRows } = this.rows;
    this.addRow(inputRows[left], inputRows[right], inputRows[left]);
    this.decodeIfStored(left, this.left);
    this.decodeIfStored(right, this.right);
    this.tracer?.paired(left, right);
  }

  /** Adds a row with nulls for the other side. In a semi join it has a `partner`. */
  addAlone(row: number, partner?: number): void {
    const inputRow = this.rows.inputRows[row];
    const isLeft = this.rows.sideOf(row) === LEFT;
    this.addRow(isLeft ? inputRow : NO_INPUT, isLeft ? NO_INPUT : inputRow, inputRow);
    this.decodeIfStored(row, isLeft ? this.left : this.rightAlone);
    this.tracer?.emittedAlone(row, partner);
  }

  /** `input` has the tagged columns, whose names are those of the result. */
  finish(input: ColumnBatch): ColumnBatch {
    const { lefts, rights, keys, length } = this;
    const { columns, output } = this.rule;
    for (const [i, { name }] of output.entries()) {
      const isKey = columns.key.some((field) => field.name === name);
      const rows = (isKey ? keys : i < columns.inputs[LEFT].fields.length ? lefts : rights).subarray(0, length);
      if (rows.some((row) => row !== NO_INPUT)) this.decoder.take(i, columnNamed(input, name), rows);
    }
    const { originOf } = input;
    return {
      ...this.decoder.finish(),
      originOf(row) {
        const inputRow = lefts[row] === NO_INPUT ? rights[row] : lefts[row];
        return inputRow === NO_INPUT ? undefined : originOf?.(inputRow);
      },
    };
  }

  private decodeIfStored(row: number, targets: CellTargets): void {
    const { rows } = this;
    if (rows.inputRows[row] === NO_INPUT) this.decoder.fill(rows.storedCellsOf(row), targets, rows);
  }

  private addRow(left: number, right: number, key: number): void {
    const row = this.decoder.addRow();
    if (row === this.lefts.length) {
      this.lefts = withRoom(this.lefts, row + 1);
      this.rights = withRoom(this.rights, row + 1);
      this.keys = withRoom(this.keys, row + 1);
    }
    this.lefts[row] = left;
    this.rights[row] = right;
    this.keys[row] = key;
  }
}
