// The table functions TUMBLE, HOP and SESSION, which give each row with the bounds of its windows.
import { type Field, timesOf } from '../../columns/batch.js';
import { takeRows } from '../../columns/reshape.js';
import type { Operator } from '../../contracts/operator.js';
import { requireTime } from '../../operators/stateless.js';
import { digestOfCall } from '../expressions/digest.js';
import type { Expression, GroupWindow } from '../expressions/expression.js';
import { cast, constant, fieldExpression, strict } from '../expressions/expression.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { Name } from '../syntax/tree.js';
import { isTime, TIMESTAMP } from '../values/types.js';
import type { NamedExpression, Relation } from './relation.js';
import { checkComplete, freeFieldName, isBounded, materialize } from './relation.js';

const MAX_WINDOWS_PER_ROW = 1000;

/** The columns window_start, window_end and window_time. Only a session needs to be given its start. */
export function boundsOf(window: GroupWindow, end: Expression, start?: Expression): NamedExpression[] {
  const before = (millis: number): Expression => strict(TIMESTAMP, end.at, [end], (time: number) => time - millis);
  const parts = { start: start ?? before(window.size), end, time: { ...before(1), clock: window.clock } };
  return (['start', 'end', 'time'] as const).map((part) => ({
    name: `window_${part}`,
    expression: { ...parts[part], bound: { part, window }, digest: `${window.digest}.${part}` },
  }));
}

/** The window_time of a window, if the expressions include both its start and its end. */
export function windowTimeOf(expressions: readonly Expression[]): Expression | undefined {
  const end = expressions.find(({ bound }) => bound?.part === 'end');
  const hasStart = expressions.some(({ bound }) => bound?.part === 'start' && bound.window === end?.bound?.window);
  return end?.bound && hasStart ? boundsOf(end.bound.window, end)[2].expression : undefined;
}

/** Gives each row once for each of its windows, with that window's end as the last column. */
function assignWindows(time: string, size: number, slide: number, fields: readonly Field[]): Operator {
  const count = size / slide;
  return {
    kind: 'stateless',
    fanOut: count,
    run(input) {
      const times = timesOf(input, time) as Float64Array;
      const rows = new Uint32Array(count * input.length);
      const ends = new Float64Array(count * input.length);
      for (let i = 0; i < rows.length; i++) {
        rows[i] = Math.floor(i / count);
        ends[i] = (Math.floor(times[rows[i]] / slide) + 1 + (i % count)) * slide;
      }
      const spread = count === 1 ? input : takeRows(input, rows);
      return { ...spread, fields, columns: [...spread.columns, { kind: 'f64', values: ends }] };
    },
  };
}

function sizesOf({ text, at }: Name, given: readonly Expression[]): number[] {
  const wanted = text === 'HOP' ? 2 : 1;
  if (given.length > wanted) throw unsupported(given[wanted].at, 'The offset of a window');
  if (given.length < wanted)
    throw new SqlError(at, `${text} takes ${wanted === 2 ? 'two intervals: its slide and its size' : 'an interval'}.`);
  return given.map(({ type, constant: millis, at: sizeAt }) => {
    if (type.kind === 'INTERVAL' && typeof millis === 'number' && millis > 0) return millis;
    throw new SqlError(sizeAt, "this must be an interval above 0 of up to days, such as INTERVAL '10' MINUTE.");
  });
}

export function planWindows(
  input: Relation,
  name: Name,
  given: Expression,
  sizes: readonly Expression[],
  partition: readonly Expression[],
): Relation {
  const { zone } = input.settings;
  const { at } = name;
  checkComplete(input);
  if (!isTime(given.type)) throw new SqlError(given.at, 'a window needs a column that is a time.');
  if (given.clock === 'processing')
    throw unsupported(given.at, 'A window of processing time', 'Give the table a WATERMARK, and use its column.');
  const isShifted = given.type.kind === 'TIMESTAMP_LTZ' && zone !== undefined;
  if (isShifted && !isBounded(input))
    throw unsupported(given.at, 'On a stream that does not end, a window of a TIMESTAMP_LTZ in a zone other than UTC');
  const time = isShifted ? cast(given, TIMESTAMP, zone) : given;
  const [slide, size = slide] = sizesOf(name, sizes);
  const clock = time.clock === 'event' ? 'event' : undefined;
  const digest = digestOfCall(name.text, [given, ...sizes], isShifted && `IN ${zone.name}`);
  const others = input.columns.filter((column) => !/^window_(start|end|time)$/.test(column.name));
  if (name.text === 'SESSION') {
    const unknown = constant(TIMESTAMP, null, at);
    const columns = [...others, ...boundsOf({ size, slide: undefined, clock, digest }, unknown)];
    return { ...input, session: { at, time, partition }, columns };
  }
  if (size % slide !== 0 || size / slide > MAX_WINDOWS_PER_ROW)
    throw new SqlError(at, `the size of HOP must be a multiple of its slide, of at most ${MAX_WINDOWS_PER_ROW}.`);
  const [relation, [field]] = materialize(input, [{ name: 'time', expression: time }]);
  const end: Field = { name: freeFieldName(relation, 'window_end'), type: 'timestamp', nullable: false };
  const fields = [...relation.chain.fields, end];
  const chain = relation.chain.add([requireTime(field.name), assignWindows(field.name, size, slide, fields)], fields);
  const bounds = boundsOf({ size, slide, clock, digest }, fieldExpression(end.name, TIMESTAMP, at));
  return { ...relation, chain, primaryKey: undefined, columns: [...others, ...bounds] };
}
