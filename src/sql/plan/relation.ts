import { freeName } from '../../base/names.js';
import { toList } from '../../base/options.js';
import { type Field, namesOf } from '../../columns/batch.js';
import type { Zone } from '../../formats/values/zone.js';
import type { Watermark } from '../../operators/watermark.js';
import { Chain } from '../../stream/chain.js';
import { digestOf } from '../expressions/digest.js';
import { type Expression, fieldExpression, type GroupWindow } from '../expressions/expression.js';
import { unsupported } from '../syntax/tokens.js';
import { fieldTypeOf, STRING } from '../values/types.js';
import { type Locate, type OutputField, projectOperator } from './evaluate.js';
import type { JobContext, TableScan } from './job-context.js';

/** The settings that are in force for a statement. */
export interface Settings {
  readonly isBatch: boolean;
  readonly zone: Zone | undefined;
  /** The state TTL, in milliseconds of processing time. */
  readonly ttl: number | undefined;
  readonly idleAfter: number | undefined;
  readonly locate: Locate;
  readonly job: JobContext;
  /**
   * Set while the right side of a FOR SYSTEM_TIME AS OF is planned, to the clock of that time. The join keeps each
   * key's row itself, so it takes upserts, and no step before it has to store the rows that they replace.
   */
  readonly asOf?: 'event' | 'processing';
}

export interface NamedExpression {
  readonly name: string;
  readonly expression: Expression;
  /** The name or the alias of its table in the FROM. */
  readonly table?: string;
  /** Set if USING has merged the column with another. It is then found only after the name of its table. */
  readonly needsTable?: boolean;
}

/** Says that later rows may replace or delete earlier ones. */
export interface Changelog {
  readonly cause: 'ROW_NUMBER' | 'upsert-kafka';
  readonly at: number;
  /** The field that holds each row's RowKind: +I, -U, +U or -D. */
  readonly rowKind: Field;
  /** Whether a row replaces that of its key unannounced, with no -U before it. */
  readonly isUpserts?: boolean;
}

/** A query so far: its operators, and its columns as expressions over the last operator's output. */
export interface Relation {
  /** The tables that its rows come from, without those of lookups. */
  readonly scans: readonly TableScan[];
  readonly settings: Settings;
  readonly chain: Chain;
  readonly columns: readonly NamedExpression[];
  /** Set if the rows follow a watermark. Where several tables meet, it is the rule of the first. */
  readonly watermark?: Watermark;
  /** What the stateful steps wait for. Once one step waits for the end of the input, all of them do. */
  readonly waitsFor?: 'watermark' | 'end';
  readonly changelog?: Changelog;
  /** The digests of the expressions that identify a row, if that is known. */
  readonly primaryKey?: readonly string[];
  /** The offset of a ROW_NUMBER that has yet to be filtered to 1. */
  readonly rankedAt?: number;
  /** A SESSION whose rows have yet to be grouped. */
  readonly session?: { readonly at: number; readonly time: Expression; readonly partition: readonly Expression[] };
}

export function readScan(scan: TableScan, settings: Settings): Omit<Relation, 'columns'> {
  return {
    scans: [scan],
    settings,
    chain: new Chain({ fields: scan.specs, node: { kind: 'source', name: scan.name } }),
  };
}

export const isBounded = ({ scans }: Relation): boolean => scans.every(({ trigger }) => trigger === undefined);

/** What a relation waits for if its parts wait for these. */
export function waitingFor(parts: readonly Relation['waitsFor'][]): Relation['waitsFor'] {
  return parts.includes('end') ? 'end' : parts.find(Boolean);
}

/** What holds for the rows of several relations, once the union or the join at `at` has brought them together. */
export function mergeInputs(inputs: readonly Relation[], at: number): Omit<Relation, 'chain' | 'columns'> {
  const [{ settings, watermark }] = inputs;
  const waitsFor = waitingFor(inputs.map((input) => input.waitsFor));
  if (waitsFor === 'end' && !inputs.every(isBounded))
    throw unsupported(
      at,
      'Mixing a stream that does not end with a query that waits for the end of its input',
      "Write that query's result to a table by an earlier statement, and read the table here.",
    );
  const scans = [...new Set(inputs.flatMap((input) => input.scans))];
  return { scans, settings, waitsFor, watermark: inputs.every((input) => input.watermark) ? watermark : undefined };
}

export function uniqueNames(names: readonly string[]): string[] {
  const taken = new Set<string>();
  for (const name of names) taken.add(freeName(name, taken));
  return [...taken];
}

const UNWATCHED_WINDOWS = new WeakMap<GroupWindow, GroupWindow>();

/** A column whose values may be behind the watermark. If it is the bound of a window, that closes when the input ends. */
export function withoutClock(column: NamedExpression): NamedExpression {
  const { expression } = column;
  if (expression.clock === 'processing') return column;
  const bound = expression.bound && { ...expression.bound, window: unwatched(expression.bound.window) };
  return { ...column, expression: { ...expression, clock: undefined, bound } };
}

/** The bounds of one window know each other by its identity, so they all get the same copy. */
function unwatched(window: GroupWindow): GroupWindow {
  if (!UNWATCHED_WINDOWS.has(window)) UNWATCHED_WINDOWS.set(window, { ...window, clock: undefined });
  return UNWATCHED_WINDOWS.get(window) as GroupWindow;
}

/** An expression that reads `expression` from the field that it was materialized into. */
export function asField(expression: Expression, field: string): Expression {
  const { type, at, clock, bound } = expression;
  return { ...fieldExpression(field, type, at), clock, bound, digest: digestOf(expression) };
}

export function fieldFor(name: string, { type }: Expression): Field {
  return { name, type: fieldTypeOf(type), nullable: true };
}

/** `name`, or a variant of it that none of the relation's fields has. */
export function freeFieldName({ chain }: Relation, name: string): string {
  return freeName(name, new Set(namesOf(chain.fields)));
}

/** Names a field that only a step needs. Buffered rows store the name, so it must not depend on other fields. */
export function unnamed(expression: Expression): NamedExpression {
  return { name: expression.bound ? `window_${expression.bound.part}` : digestOf(expression), expression };
}

/** Computes expressions into fields, and returns those. Unless it `keeps` them, the other fields are dropped. */
export function materialize(input: Relation, columns: readonly NamedExpression[], keeps = true): [Relation, Field[]] {
  const { chain, settings, changelog } = input;
  const kept = keeps ? chain.fields : toList(changelog?.rowKind);
  const outputs = new Map<string, OutputField>();
  for (const field of kept) outputs.set(field.name, [field, fieldExpression(field.name, STRING, 0)]);
  const taken = new Set(namesOf(chain.fields));
  const fields = columns.map(({ name, expression }) => {
    const existing = chain.fields.find((field) => field.name === expression.field);
    const field = existing ?? fieldFor(freeName(name, taken), expression);
    taken.add(field.name);
    if (!outputs.has(field.name)) outputs.set(field.name, [field, expression]);
    return field;
  });
  if (keeps && outputs.size === kept.length) return [input, fields];
  const all = [...outputs.values()];
  const allFields = all.map(([field]) => field);
  return [{ ...input, chain: chain.add(projectOperator(all, settings.locate), allFields) }, fields];
}

/** Gives a field new values. */
export function replaceField(relation: Relation, name: string, expression: Expression): Relation {
  const { chain, settings } = relation;
  const outputs = chain.fields.map(
    (field): OutputField => [field, field.name === name ? expression : fieldExpression(field.name, STRING, 0)],
  );
  return { ...relation, chain: chain.add(projectOperator(outputs, settings.locate)) };
}

/** Keeps only these columns. Each is computed once, however often later steps use it. */
export function project(relation: Relation, columns: readonly NamedExpression[]): Relation {
  const needsField = ({ expression }: NamedExpression): boolean =>
    expression.constant === undefined && expression.clock !== 'processing';
  const wanted = columns.filter(needsField);
  const [next, fields] = materialize(relation, wanted, false);
  const fieldOf = new Map(wanted.map((column, i) => [column, fields[i].name]));
  const after = (column: NamedExpression): NamedExpression =>
    needsField(column) ? { ...column, expression: asField(column.expression, fieldOf.get(column) as string) } : column;
  return { ...next, columns: columns.map(after) };
}

/** Refuses an unfiltered ROW_NUMBER or an ungrouped SESSION, which no stateful step and no sink can take. */
export function checkComplete({ rankedAt, session }: Relation): void {
  const remedy = 'Put it in a subquery, and add WHERE row_num = 1.';
  if (rankedAt !== undefined) throw unsupported(rankedAt, 'ROW_NUMBER without a filter to its first row', remedy);
  if (session) throw unsupported(session.at, 'SESSION without a GROUP BY of its windows');
}

/** Refuses rows that a step with state, named `what`, cannot take. */
export function checkAppends(relation: Relation, what: string, at: number, remedy = ''): void {
  checkComplete(relation);
  const { changelog } = relation;
  if (!changelog) return;
  const cause = changelog.cause === 'ROW_NUMBER' ? 'a ROW_NUMBER' : 'a later record of upsert-kafka';
  throw unsupported(at, `${what} over rows that ${cause} may yet replace`, `It is on bounded input. ${remedy}`.trim());
}
