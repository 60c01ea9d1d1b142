import { type Duration, parseDuration } from '../base/duration.js';
import { MillraceError } from '../base/errors.js';
import { repeated } from '../base/names.js';
import { checkChoice, checkOptions, checkText, invalidOption, toList } from '../base/options.js';
import { quote } from '../base/text.js';
import { type Field, fieldNamed, namesOf } from '../columns/batch.js';
import { typeName } from '../columns/logical-types.js';
import type { Operator } from '../contracts/operator.js';
import { operatorsOf, sourceNamesOf } from '../engine/graph.js';
import { intervalJoin } from '../operators/joins/interval-join.js';
import { JOIN_TYPES, type JoinRule, type JoinType, outerSidesOf } from '../operators/joins/join-rule.js';
import { type JoinColumns, joinColumns, LEFT, RIGHT, tagSide } from '../operators/joins/sides.js';
import { asOfJoin, lookupJoin } from '../operators/joins/table-join.js';
import { Chain, optionalDuration } from './chain.js';

export type TableJoinType = 'left' | 'inner';
type AnyOn = string | readonly string[] | { readonly [left: string]: string };

interface CommonOptions<On, Type, Prefix> {
  /** The key: a column of both sides, a list of them, or `{ leftColumn: 'rightColumn' }`. A null matches nothing. */
  readonly on: On;
  readonly type?: Type;
  /** Goes in front of a column of the right side whose name the left has too. By default `'right_'`. */
  readonly prefix?: Prefix;
  readonly name?: string;
}

export interface JoinOptions<On = AnyOn, Type = JoinType, Prefix = string> extends CommonOptions<On, Type, Prefix> {
  /** How far the right row's time may be from the left's: to either side, or `before` and `after` it. */
  readonly within: Duration | { readonly before: Duration; readonly after: Duration };
}

export interface LookupOptions<On = AnyOn, Type = TableJoinType, Prefix = string, Flag = string>
  extends CommonOptions<On, Type, Prefix> {
  /** A boolean column of the right side. A row in which it is true removes its key. */
  readonly deleteWhen?: Flag;
}

export interface AsOfOptions<On = AnyOn, Type = TableJoinType, Prefix = string, Flag = string>
  extends LookupOptions<On, Type, Prefix, Flag> {
  /** How much older than the left row the right one may be. By default, any age. */
  readonly within?: Duration;
}

/** A join whose options have been checked, but for its columns. */
interface JoinRequest extends CommonOptions<AnyOn, JoinType, string> {
  readonly step: 'join' | 'joinAsOf' | 'lookup';
  readonly type: JoinType;
  /** Whether rows are matched by their event times. */
  readonly isTimed: boolean;
}

const COMMON = ['on', 'type', 'prefix', 'name'];
const TABLE_TYPES = ['left', 'inner'] as const;

export function addJoin(left: Chain, right: Chain, options: JoinOptions): Chain {
  checkOptions('join', options, [...COMMON, 'within']);
  const type = checkChoice('The type of join', options.type, JOIN_TYPES) ?? 'inner';
  const range = rangeOf(options.within);
  return addJoinStep(left, right, { ...options, step: 'join', type, isTimed: true }, (rule) =>
    intervalJoin({ ...rule, ...range }),
  );
}

export function addJoinAsOf(left: Chain, right: Chain, options: AsOfOptions): Chain {
  checkOptions('joinAsOf', options, [...COMMON, 'within', 'deleteWhen']);
  const type = checkChoice('The type of joinAsOf', options.type, TABLE_TYPES) ?? 'left';
  const within = optionalDuration(options.within, 'within');
  const deleteWhen = checkDeleteWhen(right, options.deleteWhen);
  const request = { ...options, step: 'joinAsOf', type, isTimed: true } as const;
  return addJoinStep(left, right, request, (rule) => asOfJoin({ ...rule, within, deleteWhen }));
}

export function addLookup(left: Chain, table: Chain, options: LookupOptions): Chain {
  checkOptions('lookup', options, [...COMMON, 'deleteWhen']);
  const type = checkChoice('The type of lookup', options.type, TABLE_TYPES) ?? 'left';
  const deleteWhen = checkDeleteWhen(table, options.deleteWhen);
  const request = { ...options, step: 'lookup', type, isTimed: false } as const;
  return addJoinStep(left, table, request, (rule) => lookupJoin({ ...rule, deleteWhen }));
}

/** `create` makes the operators, which get the rows of both sides as one input. */
export function addJoinStep(
  left: Chain,
  right: Chain,
  request: JoinRequest,
  create: (rule: JoinRule) => Operator | Operator[],
): Chain {
  const { step, type, isTimed } = request;
  const isLookup = step === 'lookup';
  if (isTimed) left.requireWatermark(`The left side of ${step}`);
  if (isTimed) right.requireWatermark(`The right side of ${step}`, step === 'joinAsOf' ? ', or use lookup' : '');
  if (isLookup) checkNoHeldRows(right);
  const columns = columnsOf(left, right, request);
  const output = outputOf(columns, type);
  const [leftNode, rightNode] = ([LEFT, RIGHT] as const).map((side) => {
    const chain = side === LEFT ? left : right;
    const dropsNullKeys = step === 'join' && !outerSidesOf(type)[side];
    const tag = {
      ...tagSide(columns, side),
      needsValuesIn: dropsNullKeys ? namesOf(columns.inputs[side].key) : undefined,
    };
    return (isTimed ? chain.rejectNullTimes() : chain).add(tag, columns.fields).node;
  });
  const rightKey = namesOf(columns.inputs[RIGHT].key);
  const rightInputs = right.inputs.map((input) => ({
    ...input,
    key: input.key ?? rightKey,
    isJoined: true,
    isTable: input.isTable || isLookup,
  }));
  const tagged = new Chain({
    fields: columns.fields,
    node: isLookup
      ? { kind: 'union', inputs: [rightNode, leftNode], hasTable: true }
      : { kind: 'union', inputs: [leftNode, rightNode], joinsHorizons: step === 'join' },
    inputs: [...left.inputs, ...rightInputs],
  });
  const joined = tagged.addKeyed(
    columns.key,
    request.name,
    ({ name }) => create({ name, columns, type, output, sources: [sourceNamesOf(leftNode), sourceNamesOf(rightNode)] }),
    output,
  );
  const keepsTime = isLookup || (isTimed && !outerSidesOf(type)[RIGHT]);
  // A lookup's own key says nothing of how a later step should read the source.
  const inputs = isLookup ? tagged.inputs : joined.inputs;
  return new Chain({
    ...joined,
    inputs,
    time: keepsTime ? left.time : undefined,
    watermark: left.watermark,
    timeConflict: left.timeConflict,
  });
}

function columnsOf(
  left: Chain,
  right: Chain,
  { step, on, type, prefix = 'right_', isTimed }: JoinRequest,
): JoinColumns {
  const isPairs = typeof on === 'object' && on !== null && !Array.isArray(on);
  const pairs = isPairs ? Object.entries(on) : toList(on as string | string[]).map((name) => [name, name]);
  if (pairs.length === 0 || pairs.flat().some((name) => typeof name !== 'string'))
    throw invalidOption(
      `The option on of ${step}`,
      on,
      "a column, a list of columns, or { leftColumn: 'rightColumn' }",
    );
  checkText('prefix', prefix);
  const [leftKey, rightKey] = [left, right].map((chain, side) =>
    chain.fieldsNamed(
      pairs.map((pair) => pair[side]),
      `The key of ${step}, on its ${side === LEFT ? 'left' : 'right'} side`,
    ),
  );
  for (const [i, field] of leftKey.entries()) {
    if (typeName(field) === typeName(rightKey[i])) continue;
    throw new MillraceError(
      'INVALID_OPTION',
      `${step} compares ${quote(field.name)} (${typeName(field)}) with ${quote(rightKey[i].name)} (${typeName(rightKey[i])}). Give both one type, in the schema or with withColumns.`,
    );
  }
  const leftNames = namesOf(left.fields);
  // The result of a semi join has no right columns, so any names will do that differ from the left's.
  const nameOf = (name: string): string =>
    type === 'semi' ? `$right.${name}` : leftNames.includes(name) ? prefix + name : name;
  const columns = joinColumns(
    { fields: left.fields, key: leftKey, time: isTimed ? left.time : undefined },
    { fields: right.fields, key: rightKey, time: isTimed ? right.time : undefined },
    nameOf,
  );
  const [twice] = repeated(namesOf(columns.fields));
  if (twice === undefined) return columns;
  throw new MillraceError(
    'INVALID_OPTION',
    `The result of ${step} would have two columns named ${quote(twice)}. Give it another prefix.`,
  );
}

function outputOf({ inputs, fields }: JoinColumns, type: JoinType): readonly Field[] {
  const [left, right] = inputs;
  if (type === 'semi') return left.fields;
  const [keepsLeft, keepsRight] = outerSidesOf(type);
  const leftFields = left.fields.map((field) => {
    const rightKey = right.key[left.key.indexOf(field)];
    if (!keepsRight) return field;
    return { ...field, nullable: !rightKey || rightKey.nullable || (keepsLeft && field.nullable) };
  });
  const rightFields = fields.slice(left.fields.length, left.fields.length + right.fields.length - right.key.length);
  return [...leftFields, ...rightFields.map((field) => ({ ...field, nullable: field.nullable || keepsLeft }))];
}

function rangeOf(within: JoinOptions['within']): { before: number; after: number } {
  if (within === undefined)
    throw new MillraceError(
      'INVALID_OPTION',
      "join needs within, such as '30s' or { before: 0, after: '5m' }, or it would keep every row for ever. For a key's current row, use lookup or joinAsOf.",
    );
  if (typeof within !== 'object' || within === null)
    return { before: parseDuration(within, 'within'), after: parseDuration(within, 'within') };
  checkOptions('within', within, ['before', 'after']);
  const [before, after] = (['before', 'after'] as const).map((bound) => {
    const given = within[bound];
    return typeof given === 'number' && Number.isFinite(given) ? given : parseDuration(given, `within.${bound}`);
  });
  if (before + after >= 0) return { before, after };
  throw new MillraceError(
    'INVALID_OPTION',
    `No row can be from ${before} ms before another to ${after} ms after it. Widen within.`,
  );
}

function checkNoHeldRows(table: Chain): void {
  const step = operatorsOf(table.node).find(({ kind, followsWatermark }) => kind === 'sortBuffer' && followsWatermark);
  if (!step) return;
  throw new MillraceError(
    'INVALID_OPTION',
    `The table of lookup goes through ${step.keyedStep?.name ?? 'a step'}, which holds rows until the watermark passes them, so lookups would miss the newest. Give the table withEventTime in place of withWatermark, or use joinAsOf.`,
  );
}

function checkDeleteWhen(table: Chain, column: string | undefined): string | undefined {
  const field = column === undefined ? undefined : fieldNamed(table.fields, column, 'deleteWhen');
  if (!field || field.type === 'boolean') return column;
  throw new MillraceError(
    'INVALID_OPTION',
    `deleteWhen needs a t.boolean(), but column ${quote(field.name)} is ${typeName(field)}.`,
  );
}
