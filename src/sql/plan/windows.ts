// TUMBLE, HOP and SESSION as tables: each row with the bounds of its windows.
import { freeName } from '../../base/names.js';
import { type Field, namesOf, timesOf } from '../../columns/batch.js';
import { takeRows } from '../../columns/reshape.js';
import type { Operator } from '../../contracts/operator.js';
import { requireTime } from '../../operators/stateless.js';
import { digestOfCall } from '../expressions/digest.js';
import {
  cast,
  constant,
  type Expression,
  fieldExpression,
  type GroupWindow,
  strict,
} from '../expressions/expression.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { Name } from '../syntax/tree.js';
import { isTime, TIMESTAMP } from '../values/types.js';
import { checkComplete, isBounded, materialize, type NamedExpression, type Relation } from './relation.js';

const MOST_WINDOWS = 1000;

/** From the end of a window, and for a session its start. */
export function boundsOf(window: GroupWindow, end: Expression, start?: Expression): NamedExpression[] {
  const before = (millis: number): Expression => strict(TIMESTAMP, end.at, [end], (time: number) => time - millis);
  const parts = { start: start ?? before(window.size), end, time: { ...before(1), clock: window.clock } };
  return (['start', 'end', 'time'] as const).map((part) => ({
    name: `window_${part}`,
    expression: { ...parts[part], bound: { part, window }, digest: `${window.digest}.${part}` },
  }));
}

/** The last moment of a window, if these hold both its bounds. */
export function windowTimeOf(expressions: readonly Expression[]): Expression | undefined {
  const end = expressions.find(({ bound }) => bound?.part === 'end');
  const hasStart = expressions.some(({ bound }) => bound?.part === 'start' && bound.window === end?.bound?.window);
  return end?.bound && hasStart ? boundsOf(end.bound.window, end)[2].expression : undefined;
}

/** Gives each row once for each of its windows, with that window's end as the last column. */
function spreading(time: string, size: number, slide: number, fields: readonly Field[]): Operator {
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
  return given.map(({ type, constant: millis, at: place }) => {
    if (type.kind === 'INTERVAL' && typeof millis === 'number' && millis > 0) return millis;
    throw new SqlError(place, "this must be an interval above 0 of up to days, such as INTERVAL '10' MINUTE.");
  });
}

export function windowed(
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
    return {
      ...input,
      session: { at, time, partition },
      columns: [...others, ...boundsOf({ size, slide: undefined, clock, digest }, unknown)],
    };
  }
  if (size % slide !== 0 || size / slide > MOST_WINDOWS)
    throw new SqlError(at, `the size of HOP must be a multiple of its slide, of at most ${MOST_WINDOWS}.`);
  const [relation, [field]] = materialize(input, [{ name: 'time', expression: time }]);
  const end: Field = {
    name: freeName('window_end', new Set(namesOf(relation.chain.fields))),
    type: 'timestamp',
    nullable: false,
  };
  const fields = [...relation.chain.fields, end];
  const chain = relation.chain.add([requireTime(field.name), spreading(field.name, size, slide, fields)], fields);
  return {
    ...relation,
    chain,
    columns: [...others, ...boundsOf({ size, slide, clock, digest }, fieldExpression(end.name, TIMESTAMP, at))],
  };
}
