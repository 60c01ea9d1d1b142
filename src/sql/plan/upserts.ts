// Tables in which each record replaces or deletes the row of its key.
import { namesOf } from '../../columns/batch.js';
import type { AnyRow } from '../../columns/row-reader.js';
import type { GroupFunction } from '../../operators/state-functions/group-state.js';
import { digestsOf } from '../expressions/digest.js';
import type { Expression } from '../expressions/expression.js';
import { type Changelog, isBounded, materialize, type Relation, unnamed, withoutClock } from './relation.js';
import { AT_THE_END, addStateFunction, PROCESSING_TIME, ttlOf } from './stateful.js';

/**
 * Flink's ChangelogNormalize. It keeps each key's row, so as to retract it when the next record comes. On bounded
 * input it emits only the rows that are left at the end.
 */
export function planNormalize(upserts: Relation, changelog: Changelog, partition: readonly Expression[]): Relation {
  const { at, rowKind } = changelog;
  const [relation, key] = materialize({ ...upserts, changelog: undefined }, partition.map(unnamed));
  const step = { name: 'UPSERT', at, key, traits: { partition: digestsOf(partition) } };
  const call = isBounded(upserts)
    ? emitLastAtTheEnd(rowKind.name)
    : emitChanges(rowKind.name, namesOf(relation.chain.fields), ttlOf(upserts));
  const next = addStateFunction(relation, step, PROCESSING_TIME, call);
  const columns = next.columns.map(withoutClock);
  if (isBounded(upserts)) return { ...next, columns, waitsFor: 'end' };
  return { ...next, columns, changelog: { ...changelog, isUpserts: false } };
}

function emitLastAtTheEnd(rowKind: string): GroupFunction {
  return (_, rows, state) => {
    const last = rows.at(-1) ?? (state.get() as AnyRow);
    if (state.hasTimedOut || last[rowKind] === '-D') state.remove();
    else {
      state.update(last);
      state.setTimeoutDuration(AT_THE_END);
    }
    return state.hasTimedOut ? [last] : [];
  };
}

function emitChanges(rowKind: string, fields: readonly string[], ttl: number | undefined): GroupFunction {
  return function* (_, rows, state) {
    if (state.hasTimedOut) return state.remove();
    let current = state.get() as AnyRow | undefined;
    for (const row of rows) {
      const old = current;
      current = row[rowKind] === '-D' ? undefined : row;
      // As in Flink, a record that changes nothing is dropped, unless a TTL needs it to keep the key alive further on.
      if (old && ttl === undefined && fields.every((field) => old[field] === row[field])) continue;
      if (old) yield { ...old, [rowKind]: current ? '-U' : '-D' };
      if (current) yield { ...row, [rowKind]: old ? '+U' : '+I' };
    }
    if (!current) return state.remove();
    state.update(current);
    if (ttl !== undefined) state.setTimeoutDuration(ttl);
  };
}
