import { withRoom } from '../../base/bytes.js';
import type { ColumnBatch } from '../../columns/batch.js';
import type { Allocate } from '../../columns/scratch.js';
import type { IntervalTracer } from '../../contracts/operator.js';
import type { JoinMetadata } from '../metadata.js';
import type { JoinRule } from './join-rule.js';
import type { KeyRows } from './key-rows.js';
import { type CellTargets, RowDecoder } from './row-codec.js';
import { LEFT, RIGHT } from './sides.js';

/** The result of an interval join in one batch. */
export class JoinOutput {
  private readonly decoder: RowDecoder;
  private readonly left: CellTargets;
  private readonly right: CellTargets;
  /** Without a left row, the key is the right row's. */
  private readonly rightAlone: CellTargets;
  /** For each row, a row of the batch's input that it was made of, or -1. */
  private inputRows: Int32Array;

  constructor(
    private readonly rows: KeyRows,
    { columns, output }: JoinRule,
    { left, right }: Pick<JoinMetadata, 'left' | 'right'>,
    private readonly tracer: IntervalTracer | undefined,
    { expectedRows, allocate }: { expectedRows: number; allocate: Allocate },
  ) {
    const { names, inputs } = columns;
    const isKey = (name: string): boolean => inputs[RIGHT].key.some((field) => field.name === name);
    this.decoder = new RowDecoder(output, expectedRows, allocate);
    this.inputRows = allocate(new Int32Array(0), expectedRows);
    this.left = this.decoder.targetsOf(left, (name) => names[LEFT].get(name));
    this.right = this.decoder.targetsOf(right, (name) => (isKey(name) ? undefined : names[RIGHT].get(name)));
    this.rightAlone = this.decoder.targetsOf(right, (name) => names[RIGHT].get(name));
  }

  get length(): number {
    return this.decoder.length;
  }

  addPair(left: number, right: number): void {
    const { rows, decoder } = this;
    this.addRow(rows.inputRows[left] < 0 ? rows.inputRows[right] : rows.inputRows[left]);
    decoder.fill(rows.storedCellsOf(left), this.left, rows);
    decoder.fill(rows.storedCellsOf(right), this.right, rows);
    this.tracer?.paired(left, right);
  }

  /** Adds a row with nulls for the other side. In a semi join it has a `partner`. */
  addAlone(row: number, partner?: number): void {
    const { rows } = this;
    this.addRow(rows.inputRows[row]);
    this.decoder.fill(rows.storedCellsOf(row), rows.sideOf(row) === LEFT ? this.left : this.rightAlone, rows);
    this.tracer?.emittedAlone(row, partner);
  }

  finish({ originOf }: ColumnBatch): ColumnBatch {
    const { inputRows } = this;
    return {
      ...this.decoder.finish(),
      originOf: (row) => (inputRows[row] < 0 ? undefined : originOf?.(inputRows[row])),
    };
  }

  private addRow(inputRow: number): void {
    const row = this.decoder.addRow();
    if (row === this.inputRows.length) this.inputRows = withRoom(this.inputRows, row + 1);
    this.inputRows[row] = inputRow;
  }
}
