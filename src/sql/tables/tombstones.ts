import { freeName } from '../../base/names.js';
import type { ColumnSpec } from '../../columns/schema.js';
import { digestOf } from '../expressions/digest.js';
import { cast, constant, type Expression, fieldExpression, onlyIf } from '../expressions/expression.js';
import { materialize, type Relation, type Settings } from '../plan/relation.js';
import type { TableDefinition } from '../syntax/tree.js';
import { BOOLEAN, STRING, TIMESTAMP_LTZ } from '../values/types.js';
import { specOf } from './memory.js';

/** The fields that upsert-kafka reads besides a table's columns, to make deletes of the records that have no value. */
export class Tombstones {
  /** The field that is true in a tombstone. */
  readonly flag: string;
  readonly specs: readonly ColumnSpec[];
  private readonly isTombstone: Expression;
  private readonly recordTime: Expression;

  constructor({ name: { at }, columns }: TableDefinition) {
    const taken = new Set(columns.map(({ name }) => name.text));
    const time = freeName('time of the record', taken);
    this.flag = freeName('record is a tombstone', taken);
    this.specs = [
      specOf({ name: this.flag, type: BOOLEAN }),
      specOf({ name: time, type: TIMESTAMP_LTZ }, '$timestamp'),
    ];
    this.isTombstone = fieldExpression(this.flag, BOOLEAN, at);
    this.recordTime = fieldExpression(time, TIMESTAMP_LTZ, at);
  }

  asChangelog(records: Relation): Relation {
    const { at } = this.isTombstone;
    const expression = onlyIf(this.isTombstone, constant(STRING, '-D', at), constant(STRING, '+U', at));
    const [relation, [rowKind]] = materialize(records, [{ name: '$change', expression }]);
    return { ...relation, changelog: { cause: 'upsert-kafka', at, rowKind, isUpserts: true } };
  }

  /** The event-time column, which in a tombstone is the record's timestamp. Left null, it would cost the delete. */
  withTimes(time: Expression, { zone }: Settings): Expression {
    // A column that cannot have a watermark is left for that error.
    if (!time.type.kind.startsWith('TIMESTAMP') || time.clock) return time;
    return { ...onlyIf(this.isTombstone, cast(this.recordTime, time.type, zone), time), digest: digestOf(time) };
  }
}
