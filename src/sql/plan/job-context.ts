import { freeName } from '../../base/names.js';
import type { ColumnSpec } from '../../columns/schema.js';
import type { Operator } from '../../contracts/operator.js';
import { DEFAULT_SOURCE, type Source } from '../../contracts/source.js';

/** A job's one reading of a table, however often its queries name that table. */
export interface TableScan {
  /** The table's name, made unique in the job. */
  readonly table: string;
  /** The name of the source in the job. */
  readonly name: string;
  readonly source: Source;
  readonly specs: readonly ColumnSpec[];
  /** Milliseconds between batches. Absent for bounded input. */
  readonly trigger?: number;
}

/** What the queries of one job share while they are planned. A job is a SELECT, an INSERT or a statement set. */
export class JobContext {
  readonly scans: TableScan[] = [];
  /** The scans that fill the table of a lookup. */
  readonly lookedUp = new Set<TableScan>();
  /** The field that has a scan's watermark, and the operators that make it. */
  readonly watermarks = new Map<TableScan, { readonly field: string; readonly operators: readonly Operator[] }>();
  private readonly stateNames = new Set<string>();
  private readonly results = new Map<object, Map<string, unknown>>();
  /** The view, or else the target of the INSERT, whose query is being planned. */
  private owner = '';

  constructor(private readonly shape: { readonly hasSeveralTables?: boolean; readonly isSet?: boolean } = {}) {}

  /** Makes a variant of a table or a view the first time that it is asked for, so that its steps run once. */
  once<T>(subject: object, variant: string, make: () => T): T {
    const made = this.results.get(subject) ?? new Map<string, unknown>();
    this.results.set(subject, made);
    if (!made.has(variant)) made.set(variant, make());
    return made.get(variant) as T;
  }

  within<T>(owner: string, plan: () => T): T {
    const outer = this.owner;
    this.owner = owner;
    const result = plan();
    this.owner = outer;
    return result;
  }

  addScan(tableName: string, input: Omit<TableScan, 'table' | 'name'>): TableScan {
    const table = freeName(tableName, new Set(this.scans.map((scan) => scan.table)));
    const scan = { ...input, table, name: this.shape.hasSeveralTables ? table : DEFAULT_SOURCE };
    this.scans.push(scan);
    return scan;
  }

  /**
   * Names the state of a step whose input starts at `scan`. In a job with branches the name says which one it is on,
   * or a script that lists them in another order would give one step the state of another. Checkpoints hold these names.
   */
  nameState(step: string, scan: TableScan): string {
    const { hasSeveralTables, isSet } = this.shape;
    const ofTable = hasSeveralTables || isSet ? `${step} of ${scan.table}` : step;
    const name = freeName(isSet ? `${ofTable} in ${this.owner}` : ofTable, this.stateNames);
    this.stateNames.add(name);
    return name;
  }
}
