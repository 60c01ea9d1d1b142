import { MAX_COLUMNS } from '../../base/limits.js';
import { matchName } from '../../base/names.js';
import type { Column, TextColumn } from '../../columns/batch.js';
import { ABSENT } from '../constants.js';
import type { DecimalMark } from '../dialect.js';
import { EMPTY_PROFILE, type Profile, type Profiles } from '../inference/profile.js';
import { profileCells } from '../inference/profile-cells.js';
import { convertCells, describeMissing, wordColumn } from '../values/convert.js';
import { type CellTable, type NameFilter, recordsFor, type TableTraits } from './cell-table.js';
import type { ChunkBytes, DateEvidence, DecodedChunk, DecodeSpec } from './chunk.js';
import { TOO_MANY_COLUMNS } from './column-limits.js';
import type { RareField } from './field-cells.js';
import { FieldFinder, leadsTo, markNullValues } from './field-finder.js';
import { splitRecords } from './records.js';

export function wantedBy(spec: DecodeSpec): NameFilter {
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

export function convertTable(table: CellTable, spec: DecodeSpec, traits: TableTraits): DecodedChunk {
  table.rejectExcess();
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
  const profiles = spec.open ? profileNewFields(table, spec, finder, traits) : new Map();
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
  isWanted: NameFilter,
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

/** Profiles the fields that no column reads yet, as far as the schema has room for them, and the `nestedPaths`. */
function profileNewFields(table: CellTable, spec: DecodeSpec, finder: FieldFinder, traits: TableTraits): Profiles {
  let profiles = profileUnread(table, spec, finder, traits);
  if (rejectUnfitting(table, [...profiles.keys()], spec.columns.length))
    profiles = profileUnread(table, spec, finder, traits);
  for (const path of spec.probes) {
    if (matchName(path, [...profiles.keys()]) !== undefined) continue;
    const [found] = finder.find(path, true);
    const profile = found && profileCells(table, finder.withNulls(found.cells));
    if (profile) profiles.set(found.name, profile);
  }
  return profiles;
}

function profileUnread(table: CellTable, spec: DecodeSpec, finder: FieldFinder, traits: TableTraits): Profiles {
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

/**
 * Rejects each record whose `fresh` fields do not fit beside the `known` columns and those of the records before it.
 * Returns whether there may have been any.
 */
function rejectUnfitting(table: CellTable, fresh: readonly string[], known: number): boolean {
  const room = Math.max(0, MAX_COLUMNS - known);
  if (fresh.length <= room) return false;
  const byRecord = Array.from({ length: table.count }, (): string[] => []);
  const rare = table.rare.fields(table.reasons);
  for (const name of fresh) {
    const records = rare.get(name)?.records;
    for (const record of records ?? []) byRecord[record].push(name);
    if (records) continue;
    // A typed field of Parquet has no cells, and is in every record.
    const kinds = table.columns.get(name)?.kinds;
    for (let record = 0; record < table.count; record++) if (kinds?.[record] !== ABSENT) byRecord[record].push(name);
  }
  const { reason, startError } = TOO_MANY_COLUMNS;
  const admitted = new Set<string>();
  byRecord.forEach((names, record) => {
    if (table.reasons.has(record)) return;
    const added = names.filter((name) => !admitted.has(name));
    if (admitted.size + added.length > room) table.reject(record, reason, startError);
    else for (const name of added) admitted.add(name);
  });
  return true;
}
