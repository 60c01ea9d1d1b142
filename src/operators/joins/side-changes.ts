// Stored rows know their side only as left or right, so a job whose sides have changed places would misread them.
import { MillraceError } from '../../base/errors.js';
import { listOf, quote } from '../../base/text.js';
import type { Operator } from '../../contracts/operator.js';
import { type SidesMetadata, type SortBufferMetadata, updateMetadata } from '../metadata.js';
import type { JoinRule } from './join-rule.js';
import { LEFT, RIGHT } from './sides.js';

/** Refuses stored rows whose sources are now on the other side. */
export function checkingSides<M>({ sources }: JoinRule, operator: Operator<M>): Operator<M> {
  return {
    ...operator,
    async run(input, context) {
      const { store } = context;
      const stored = store.size > 0 ? (store.operatorMetadata as SidesMetadata).sources : undefined;
      const shares = (was: 0 | 1, is: 0 | 1): boolean =>
        stored?.[was].some((name) => sources[is].includes(name)) ?? false;
      if (stored && shares(LEFT, RIGHT) && shares(RIGHT, LEFT) && !shares(LEFT, LEFT))
        throw new MillraceError(
          'CHECKPOINT_MISMATCH',
          `The sides of ${operator.state?.name} have changed places: its stored rows of the left side are from ${listOf([...stored[LEFT]])}.\n` +
            'Undo the change, or use a new checkpoint and a new output folder.',
        );
      const rows = await operator.run(input, context);
      updateMetadata(store, { sources } as M);
      return rows;
    },
  };
}

/** A sort buffer holds rows under their names in the result, which a new or a lost column of the other side can change. */
export function checkingNames(
  { columns }: JoinRule,
  buffer: Operator<SortBufferMetadata>,
): Operator<SortBufferMetadata> {
  const isKey = (name: string): boolean => columns.key.some((field) => field.name === name);
  const current = ([LEFT, RIGHT] as const).flatMap((side) =>
    [...columns.names[side]].flatMap(([own, name]) => (isKey(name) ? [] : [[side, own, name] as const])),
  );
  return {
    ...buffer,
    async run(input, context) {
      const { store } = context;
      const stored = (store.size > 0 && store.operatorMetadata?.names) || [];
      for (const [side, own, name] of stored) {
        if (!current.some((now) => (now[0] === side && now[1] === own) !== (now[2] === name))) continue;
        throw new MillraceError(
          'CHECKPOINT_MISMATCH',
          `The checkpoint holds rows in which ${quote(name)} is the column ${quote(own)} of the ${side === LEFT ? 'left' : 'right'} side of joinAsOf, and the job now names them otherwise.\n` +
            'Undo the change to that column or to prefix, or drain the job before you make it.',
        );
      }
      const rows = await buffer.run(input, context);
      const lost = stored.filter(([, , name]) => !current.some((now) => now[2] === name));
      updateMetadata<Partial<SortBufferMetadata>>(store, { names: [...current, ...lost] });
      return rows;
    },
  };
}
