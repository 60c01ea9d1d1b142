import { MillraceError } from '../base/errors.js';
import { listOf, quote } from '../base/text.js';
import { type Field, namesOf } from '../columns/batch.js';
import { typeName } from '../columns/logical-types.js';
import { select } from '../operators/stateless.js';
import { Chain } from './chain.js';

/** The result has the columns in the order of the first chain, and as in Spark its watermark's delay. */
export function addUnion(chains: readonly Chain[], step = 'union'): Chain {
  const [first, ...others] = chains;
  if (others.length === 0) throw new MillraceError('INVALID_OPTION', 'union needs at least one other stream.');
  for (const other of others) checkSameColumns(step, first.fields, other.fields);
  const isNullable = (name: string): boolean =>
    chains.some(({ fields }) => fields.some((field) => field.name === name && field.nullable));
  const fields = first.fields.map((field) => ({ ...field, nullable: isNullable(field.name) }));
  const timeConflict = chains.find((chain) => chain.timeConflict)?.timeConflict ?? timeConflictOf(step, chains);
  return new Chain({
    fields,
    node: { kind: 'union', label: step, inputs: chains.map((chain) => chain.add(select(fields), fields).node) },
    inputs: chains.flatMap(({ inputs }) => inputs),
    time: timeConflict === undefined ? first.time : undefined,
    watermark: chains.every(({ watermark }) => watermark) ? first.watermark : undefined,
    timeConflict,
  });
}

/** A union whose sources take turns. The tables of lookups go on being read. */
export function addConcat(backfill: Chain, live: Chain): Chain {
  const names = backfill.inputs.flatMap(({ name, isTable }) => (isTable ? [] : name));
  const ending = backfill.inputs.map((input) => (input.isTable ? input : { ...input, isBackfill: true }));
  const waiting = live.inputs.map((input) =>
    input.isTable ? input : { ...input, after: [...(input.after ?? []), ...names] },
  );
  return addUnion([new Chain({ ...backfill, inputs: ending }), new Chain({ ...live, inputs: waiting })], 'concat');
}

function checkSameColumns(step: string, ours: readonly Field[], theirs: readonly Field[]): void {
  const refuse = (fault: string, remedy: string): never => {
    throw new MillraceError(
      'INVALID_OPTION',
      `The streams of ${step} must have the same columns, but ${fault}. ${remedy}.`,
    );
  };
  const shared = namesOf(ours).filter((name) => namesOf(theirs).includes(name));
  const odd = namesOf([...ours, ...theirs]).filter((name) => !shared.includes(name));
  if (odd.length > 0) refuse(`only one has ${listOf(odd)}`, 'Use select or withColumns first');
  for (const field of ours) {
    const [a, b] = [field, theirs.find(({ name }) => name === field.name) as Field].map(typeName);
    if (a !== b) refuse(`${quote(field.name)} is ${a} in one and ${b} in another`, 'Convert it with withColumns first');
  }
}

function timeConflictOf(step: string, chains: readonly Chain[]): string | undefined {
  const describe = ({ time, watermark }: Chain): string =>
    time === undefined ? 'no event time' : `${watermark ? 'a watermark on' : 'the event time'} ${quote(time)}`;
  const [one, other] = new Set(chains.map(describe));
  if (other === undefined) return undefined;
  return `One stream of ${step} has ${one}, and another has ${other}. Give each the same before ${step}, or put withWatermark or withEventTime after it.`;
}
