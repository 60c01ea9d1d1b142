import { matchName } from '../../base/names.js';
import type { Column, TextColumn, ValueType } from '../../columns/batch.js';
import type { DecimalMark } from '../dialect.js';
import { EMPTY_PROFILE, type Profile, profileCells } from '../inference/profile.js';
import { convertCells, describeMissing, wordColumn } from '../values/convert.js';
import type { DateEvidence } from '../values/time.js';
import { type CellTable, recordsFor } from './cell-table.js';
import type { ChunkBytes, DecodedChunk, DecodeSpec, PlannedColumn } from './chunk.js';
import { rejectExcess, rejectUnfitting } from './column-limits.js';
import { FieldFinder, leadsTo, markNullValues } from './field-finder.js';
import type { RareField } from './rare-cells.js';
import { splitRecords } from './records.js';

export function wantedBy(spec: DecodeSpec): (name: string) => boolean {
  return spec.open ? () => true : leadsTo(spec.columns.flatMap((column) => column.from));
}

function rarityBy({ columns, probes, open }: DecodeSpec): ChunkBytes['isRare'] {
  if (!open) return undefined;
  const isFull = leadsTo([...probes, ...columns.flatMap(({ from, named }) => (named ? from : []))]);
  const planned = new Map(columns.map(({ from, sparse }) => [from[0], sparse === true]));
  return (name) => (isFull(name) ? false : planned.get(name));
}

/** Bytes to columns, as far as a bounded amount of memory takes it. It is pure, so it can run on any thread. */
export function decodeChunk(piece: ChunkBytes, spec: DecodeSpec): DecodedChunk {
  const { length } = piece;
  const isJson = piece.dialect.format === 'json';
  const width = spec.columns.filter(({ sparse }) => !(sparse && isJson)).length;
  const records = Math.min(piece.records ?? length, recordsFor(width)) || 1;
  const { table, traits } = splitRecords({ ...piece, records, isRare: rarityBy(spec) }, wantedBy(spec));
  const decoded = table.isCrowded ? undefined : convertTable(table, spec, traits);
  table.recycle();
  if (!decoded || table.isCrowded) return decodeChunk({ ...piece, records: table.capacity >> 3 }, spec);
  return { ...decoded, isPartial: decoded.starts[decoded.count] < length };
}

/** What a format knows beyond its cells. */
export interface TableTraits extends Pick<DecodedChunk, 'hasHeader'> {
  readonly unnamed?: readonly string[];
  /** The types that the file gives its fields. */
  readonly types?: ReadonlyMap<string, ValueType | undefined>;
  /** A column that needs no conversion. */
  ready?(column: PlannedColumn): Column | undefined;
  rawOf(record: number): string;
}

export function convertTable(table: CellTable, spec: DecodeSpec, traits: TableTraits): DecodedChunk {
  rejectExcess(table);
  if (traits.hasHeader) checkHeader(table, spec);
  // In JSON, names that differ in case may be two fields, and an inferred schema keeps both.
  const finder = new FieldFinder(table, spec, traits.hasHeader || !spec.open);
  const repeats = new Map<string, ReadonlyMap<number, number>>();
  const dates = new Map<string, DateEvidence>();
  const marks = new Map<string, DecimalMark | null>();
  const words = new Map<string, TextColumn>();
  const units = new Map<string, TextColumn>();
  const conversions = spec.columns.map((planned) => {
    const ready = traits.ready?.(planned);
    if (ready) return { column: ready };
    if (planned.sparse && !traits.hasHeader && !table.columns.has(planned.from[0])) return { column: undefined };
    const cells = finder.cellsOf(planned);
    const converted = convertCells(table, cells, planned);
    if (converted.repeats?.size) repeats.set(planned.name, converted.repeats);
    if (converted.evidence) dates.set(planned.name, converted.evidence);
    if (converted.mark !== undefined) marks.set(planned.name, converted.mark);
    if (converted.units) units.set(planned.name, converted.units);
    return { ...converted, cells };
  });
  const profiles = spec.open ? profileNew(table, spec, finder, traits) : new Map();
  conversions.forEach((conversion, i) => {
    if (!('cells' in conversion)) return;
    const records = conversion.misfits.filter((record) => !table.reasons.has(record));
    if (records.length > 0) words.set(spec.columns[i].name, wordColumn(table, conversion.cells, records));
  });
  const columns = conversions.map(({ column }) => column);
  const filled = convertRare(table, spec, columns, words);
  return {
    count: table.count,
    hasHeader: traits.hasHeader,
    columns,
    filled,
    words,
    units,
    starts: table.starts.subarray(0, table.count + 1),
    lines: table.lines.subarray(0, table.count + 1),
    rejects: [...table.reasons]
      .sort(([a], [b]) => a - b)
      .map(([record, message]) => ({
        record,
        message,
        raw: traits.rawOf(record),
        startError: table.startErrors.get(record),
      })),
    warnings: table.warnings,
    repeats,
    profiles,
    dates,
    marks,
  };
}

/** The fields of `table.rare`, each with a table that has a record for each of its cells. */
function* rareFields(
  table: CellTable,
  spec: DecodeSpec,
  isWanted: (name: string) => boolean,
): Generator<[string, RareField, CellTable]> {
  if (![...table.rare.names.keys()].some(isWanted)) return;
  const own = table.sharingText();
  for (const [name, field] of table.rare.fields(table.reasons)) {
    if (!isWanted(name)) continue;
    own.count = field.records.length;
    markNullValues(own, field.cells, spec.nullValues);
    yield [name, field, own];
  }
}

/** Sets the sparse `columns` and their `words`, which reject no record. Returns the records that each has. */
function convertRare(
  table: CellTable,
  spec: DecodeSpec,
  columns: (Column | undefined)[],
  words: Map<string, TextColumn>,
): Map<string, Uint32Array> {
  const filled = new Map<string, Uint32Array>();
  const indexes = new Map(spec.columns.flatMap(({ from, sparse }, i) => (sparse ? [[from[0], i] as const] : [])));
  for (const [name, { records, cells }, own] of rareFields(table, spec, (name) => indexes.has(name))) {
    const index = indexes.get(name) as number;
    const planned = spec.columns[index];
    const { column, misfits } = convertCells(own, cells, planned);
    columns[index] = column;
    filled.set(planned.name, records);
    if (misfits.length > 0) words.set(planned.name, wordColumn(own, cells, misfits));
  }
  return filled;
}

function checkHeader(table: CellTable, spec: DecodeSpec): void {
  const names = [...table.names];
  const lacking = spec.required.find((paths) => !names.some(leadsTo(paths)));
  if (!lacking) return;
  const reason = describeMissing(lacking, table);
  for (let record = 0; record < table.count; record++) table.reject(record, reason);
}

/** The fields that no column reads yet, as far as the schema has room for them, and the nested ones that are asked for. */
function profileNew(
  table: CellTable,
  spec: DecodeSpec,
  finder: FieldFinder,
  traits: TableTraits,
): Map<string, Profile> {
  let profiles = profileRest(table, spec, finder, traits);
  if (rejectUnfitting(table, [...profiles.keys()], spec.columns.length))
    profiles = profileRest(table, spec, finder, traits);
  for (const path of spec.probes) {
    if (matchName(path, [...profiles.keys()]) !== undefined) continue;
    const [found] = finder.find(path, true);
    const profile = found && profileCells(table, finder.withNulls(found.cells));
    if (profile) profiles.set(found.name, profile);
  }
  return profiles;
}

function profileRest(
  table: CellTable,
  spec: DecodeSpec,
  finder: FieldFinder,
  traits: TableTraits,
): Map<string, Profile> {
  const profiles = new Map<string, Profile>();
  const read = new Set(spec.columns.flatMap((column) => column.from));
  for (const name of new Set([...(traits.types?.keys() ?? []), ...table.columns.keys()])) {
    if (read.has(name) || finder.used.has(name)) continue;
    const type = traits.types?.get(name);
    const cells = table.columns.get(name);
    const profile = cells && profileCells(table, finder.withNulls(cells));
    if (type && table.reasons.size < table.count) profiles.set(name, { ...(profile ?? EMPTY_PROFILE), ...type });
    else if (profile && (profile.total > 0 || !traits.unnamed?.includes(name))) profiles.set(name, profile);
  }
  for (const [name, { cells }, own] of rareFields(table, spec, (name) => !read.has(name)))
    profiles.set(name, profileCells(own, cells) as Profile);
  return profiles;
}
