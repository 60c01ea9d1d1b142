import { MillraceError } from '../base/errors.js';
import { type Json, sameJson } from '../base/json.js';
import { MAX_COLUMNS } from '../base/limits.js';
import { freeName, matchName } from '../base/names.js';
import { listOf, quote } from '../base/text.js';
import { type Column, type ColumnBatch, type Field, type FieldType, namesOf } from '../columns/batch.js';
import { fieldsOf } from '../columns/schema.js';
import type { Warn } from '../contracts/context.js';
import type { Inference, InputSchema, Roles, Shape } from '../contracts/source.js';
import { TOO_MANY_COLUMNS } from './cells.js';
import { leadsTo } from './fields.js';
import type { Decoded, Plan, PlannedColumn } from './piece.js';
import { candidatesOf, resolveRoles, roleNames, splitRoles } from './roles.js';
import { digitDates, inferType, mergeProfiles, type Profile, type Role } from './values/profile.js';
import type { DateEvidence } from './values/time.js';
import { checkPattern } from './values/time-pattern.js';
import { checkZone } from './values/zone.js';

/** What is stored with each batch. A declared schema leaves only the order of its dates to be learnt. */
interface Learnt {
  readonly columns?: readonly PlannedColumn[];
  readonly fields?: readonly Field[];
  /** With every part of a joined time. */
  readonly roles?: Roles;
  readonly dayFirst?: readonly (readonly [column: string, dayFirst: boolean])[];
}

/** Keeps the plan for decoding, and extends it as input shows new fields, words among numbers, or a date order. */
export class Learner {
  plan: Plan;
  shape: Shape | undefined;
  /** Fields that the job reads, and those that hold its time: they help to find a header. */
  readonly wanted: readonly string[];
  readonly timeNames: readonly string[];
  private readonly inference: Inference | undefined;
  private readonly warn: Warn;
  private roles: Roles | undefined;

  constructor(schema: InputSchema, nullValues: readonly string[], warn: Warn) {
    this.warn = warn;
    this.plan = { columns: [], open: false, probes: [], required: [], nullValues };
    if ('columns' in schema) {
      const { columns, key } = schema;
      this.plan = { ...this.plan, columns };
      this.shape = { fields: fieldsOf(columns), roles: { key, time: [], value: [] } };
      this.wanted = columns.flatMap((column) => column.from);
      this.timeNames = columns.flatMap((column) => (column.type === 'timestamp' ? column.from : []));
    } else {
      this.inference = schema;
      this.wanted = [...candidatesOf(roleNames(schema.roles)), ...schema.types.map(([name]) => name)];
      this.timeNames = candidatesOf(schema.roles.time);
      this.plan = { ...this.plan, open: true, probes: this.wanted.filter((name) => name.includes('.')) };
    }
    for (const time of 'columns' in schema ? schema.columns.map((column) => column.time) : [schema.time]) {
      if (time?.format !== undefined) checkPattern(time.format);
      if (time?.zone !== undefined) checkZone(time.zone);
    }
  }

  get learnt(): Json {
    const { columns } = this.plan;
    const dayFirst = columns.flatMap((column) =>
      column.dayFirst === undefined ? [] : [[column.name, column.dayFirst] as const],
    );
    const learnt: Learnt = this.inference ? { columns, fields: this.shape?.fields, roles: this.roles } : { dayFirst };
    return learnt as Json;
  }

  restore(stored: Json | undefined): void {
    const { columns, fields, roles, dayFirst } = (stored ?? {}) as Learnt;
    for (const [name, first] of dayFirst ?? []) this.amend(name, { dayFirst: first });
    const { inference } = this;
    if (!inference || !columns || !fields || !roles) return;
    checkUnchanged(inference, columns, roles);
    this.adopt(
      roles,
      fields,
      columns.map((column) =>
        column.type === 'timestamp'
          ? { ...column, time: { ...inference.time, format: inference.time.format ?? column.time?.format } }
          : column,
      ),
    );
  }

  /** Whether a piece that was decoded by `plan` still has to be decoded by a later one. */
  leavesOpen(decoded: Decoded, plan: Plan): boolean {
    return decoded.profiles.size > 0 || decoded.dates.size > 0 || (plan.open && plan.columns.length === 0);
  }

  /** Whether more input would help to decide what these pieces leave open. */
  wantsMore(pieces: readonly Decoded[]): boolean {
    const undecided = [...mergeDates(pieces).values()].some(
      (evidence) => evidence.dayFirst + evidence.monthFirst === 0,
    );
    if (undecided || this.shape || !this.inference) return undecided;
    const profiles = mergeAll(pieces);
    return roleNames(splitRoles(this.inference.roles, [...profiles.keys()])).some((name) => !profiles.has(name));
  }

  /** Extends the plan to cover these pieces, and says whether it had to. `placeOf` names a piece, or one of its records. */
  learn(pieces: readonly Decoded[], placeOf: (piece: number, record?: number) => string): boolean {
    const before = this.plan;
    const first = pieces.findIndex((piece) =>
      this.shape ? piece.profiles.size > 0 : piece.count > piece.rejects.length,
    );
    if (first >= 0 && this.inference) this.addColumns(this.inference, pieces, placeOf(first));
    for (const [name, { dayFirst, monthFirst }] of mergeDates(pieces)) {
      if (this.plan.columns.find((column) => column.name === name)?.dayFirst !== undefined) continue;
      // One date in a hundred may be a bad row. More mean that the column mixes both orders.
      const settled = Math.max(dayFirst, monthFirst) > 100 * Math.min(dayFirst, monthFirst);
      const index = pieces.findIndex((piece) => piece.dates.get(name)?.doubt);
      const doubt = pieces[index]?.dates.get(name)?.doubt;
      if (!settled && doubt)
        throw new MillraceError('AMBIGUOUS_DATE', `${placeOf(index, doubt.record)}: ${doubt.message}`);
      this.amend(name, { dayFirst: dayFirst >= monthFirst });
    }
    return this.plan !== before;
  }

  /** The records of a piece as rows, with a column for the words that it has met. */
  toBatch(decoded: Decoded, source: string): ColumnBatch {
    for (const name of decoded.words.keys()) this.addWords(name, source);
    const columns = new Map<string, Column>(decoded.columns.map((column, i) => [this.plan.columns[i].name, column]));
    const known = this.shape?.fields ?? [];
    for (const { name, words } of known) {
      const column = decoded.words.get(name);
      if (column && words !== undefined) columns.set(words, column);
    }
    const fields = known.filter((field) => columns.has(field.name));
    return { fields, length: decoded.count, columns: fields.map((field) => columns.get(field.name) as Column) };
  }

  private addColumns(inference: Inference, pieces: readonly Decoded[], source: string): void {
    const known = this.shape?.fields;
    const roles = this.roles ?? resolveRoles(inference, mergeAll(pieces), source);
    const profiles = known ? mergeAll(pieces) : firstProfiles(pieces, roles);
    const read = new Set(this.plan.columns.flatMap((column) => (column.from.length === 1 ? column.from : [])));
    const names = [...new Set([...profiles.keys(), ...(known ? [] : roleNames(roles))])].filter(
      (name) => !read.has(name),
    );
    if (this.plan.columns.length + names.length > MAX_COLUMNS)
      throw new MillraceError('LIMIT_EXCEEDED', `${source}: ${TOO_MANY_COLUMNS}`);
    const taken = new Set(namesOf(known ?? []));
    const types = new Map(inference.types.map(([name, type]) => [matchName(name, names) ?? name, type]));
    const added = names.map((from): PlannedColumn => {
      const name = freeName(from, taken);
      taken.add(name);
      return { ...planColumn(from, profiles.get(from), types.get(from), roles, inference), name };
    });
    if (known && added.length > 0)
      this.warn('new-column', `${source}: the output has new columns from here on: ${listOf(namesOf(added))}.`);
    if (added.length === 0 && known) return;
    this.adopt(roles, [...(known ?? []), ...fieldsOf(added)], [...this.plan.columns, ...added]);
  }

  private addWords(name: string, source: string): void {
    const { shape } = this;
    if (!shape || shape.fields.find((field) => field.name === name)?.words !== undefined) return;
    const words = freeName(`${name}_text`, new Set(namesOf(shape.fields)));
    const fields = shape.fields.map((field) => (field.name === name ? { ...field, words } : field));
    this.shape = { ...shape, fields: [...fields, { name: words, type: 'string', nullable: true }] };
    this.warn(
      'words',
      `${source}: column ${quote(name)} has values that do not fit its type. They are kept in a new column, ${quote(words)}.`,
    );
  }

  private adopt(roles: Roles, fields: readonly Field[], columns: readonly PlannedColumn[]): void {
    const required = requiredOf(roles);
    this.roles = roles;
    this.shape = { fields, roles: { ...roles, time: roles.time.slice(0, 1) } };
    this.plan = { ...this.plan, columns, probes: [], required };
  }

  private amend(name: string, change: Partial<PlannedColumn>): void {
    this.plan = {
      ...this.plan,
      columns: this.plan.columns.map((column) => (column.name === name ? { ...column, ...change } : column)),
    };
  }
}

function requiredOf(roles: Roles): Plan['required'] {
  return [...[...roles.key, ...roles.time].map((name) => [name]), roles.value].filter((names) => names.length > 0);
}

/** Leaves out files that will be rejected whole, and takes a role's name in another letter case for that role. */
function firstProfiles(pieces: readonly Decoded[], roles: Roles): Map<string, Profile> {
  const isUsable = ({ hasHeader, profiles }: Decoded): boolean =>
    !hasHeader || requiredOf(roles).every((paths) => [...profiles.keys()].some(leadsTo(paths)));
  const named = roleNames(roles);
  const usable = pieces.filter(isUsable).map((piece) => ({
    ...piece,
    profiles: new Map(
      [...piece.profiles].flatMap(([name, profile]): [string, Profile][] => {
        const role = matchName(name, named) ?? name;
        return role !== name && piece.profiles.has(role) ? [] : [[role, profile]];
      }),
    ),
  }));
  return mergeAll(usable.length > 0 ? usable : pieces);
}

function planColumn(
  name: string,
  profile: Profile | undefined,
  given: FieldType | undefined,
  roles: Roles,
  inference: Inference,
): PlannedColumn {
  const base = { name, from: [name], nullable: true, named: roleNames(roles).includes(name) };
  const time = {
    type: 'timestamp',
    time: inference.time,
    digits: profile && digitDates(profile),
    inferred: true,
  } as const;
  if (name === roles.time[0]) return { ...base, ...time, from: roles.time, nullable: false };
  if (given === 'timestamp') return { ...base, ...time };
  if (given || !profile) return { ...base, type: given ?? 'string' };
  const isValue = roles.value.includes(name);
  const role: Role = roles.key.includes(name)
    ? 'key'
    : !isValue
      ? 'other'
      : inference.numericValues
        ? 'measure'
        : 'value';
  const type = roles.time.includes(name) ? 'string' : inferType(profile, role);
  return type === 'timestamp'
    ? { ...base, ...time }
    : { ...base, type, inferred: true, padded: role === 'measure', identifies: role === 'key' && type === 'bigint' };
}

function checkUnchanged(inference: Inference, columns: readonly PlannedColumn[], stored: Roles): void {
  const names = namesOf(columns);
  const roles = splitRoles(inference.roles, names);
  const differences = (['key', 'time', 'value'] as const)
    .filter((role) => !sameJson(roles[role], stored[role]))
    .map((role) => `the ${role} columns were ${listOf(stored[role])}, and are now ${listOf(roles[role])}`);
  for (const [name, type] of inference.types) {
    const column = columns.find((each) => each.name === matchName(name, names));
    if (column && column.type !== type)
      differences.push(`column ${quote(name)} was ${column.type}, and is now ${type}`);
  }
  const zoned = columns.find((column) => column.time && (column.time.zone ?? 'UTC') !== (inference.time.zone ?? 'UTC'));
  if (zoned) differences.push(`the zone was ${zoned.time?.zone ?? 'UTC'}, and is now ${inference.time.zone ?? 'UTC'}`);
  if (differences.length === 0) return;
  throw new MillraceError(
    'CHECKPOINT_MISMATCH',
    `The checkpoint belongs to another job: ${differences.join('; ')}.\nUndo the change, or use a new output folder and checkpoint.`,
  );
}

function mergeAll(pieces: readonly Decoded[]): Map<string, Profile> {
  const merged = new Map<string, Profile>();
  for (const { profiles, hasHeader } of pieces) {
    const earlier = [...merged.keys()].filter((name) => !profiles.has(name));
    for (const [own, profile] of profiles) {
      const name = (hasHeader && !merged.has(own) && matchName(own, earlier)) || own;
      const before = merged.get(name);
      merged.set(name, before ? mergeProfiles(before, profile) : profile);
    }
  }
  return merged;
}

function mergeDates(pieces: readonly Decoded[]): Map<string, DateEvidence> {
  const merged = new Map<string, DateEvidence>();
  for (const [name, own] of pieces.flatMap((piece) => [...piece.dates])) {
    const { dayFirst = 0, monthFirst = 0 } = merged.get(name) ?? {};
    merged.set(name, { dayFirst: dayFirst + own.dayFirst, monthFirst: monthFirst + own.monthFirst });
  }
  return merged;
}
