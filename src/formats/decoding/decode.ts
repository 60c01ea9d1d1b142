import { MAX_COLUMNS } from '../../base/limits.js';
import { matchName } from '../../base/names.js';
import type { Column, TextColumn } from '../../columns/batch.js';
import { HASH_SEED, withHashes } from '../../columns/key-hashes.js';
import { isMostlyDistinct } from '../../columns/reshape.js';
import { allocatorIn } from '../../columns/shared.js';
import { ABSENT } from '../constants.js';
import type { DecimalMark } from '../dialect.js';
import { EMPTY_PROFILE, type Profile, type Profiles } from '../inference/profile.js';
import { profileCells } from '../inference/profile-cells.js';
import { convertCells, describeMissing, wordColumn } from '../values/convert.js';
import { type CellTable, type FormatTraits, maxRecordsFor, type NameFilter } from './cell-table.js';
import type { ChunkBytes, DateEvidence, DecodedChunk, DecodeSpec } from './chunk.js';
import { TOO_MANY_COLUMNS } from './column-limits.js';
import type { RareField } from './field-cells.js';
import { FieldFinder, markNullValues, pathFilter } from './field-finder.js';
import { splitRecords } from './records.js';
import { fillTombstones } from './tombstones.js';

export function wantedNames(spec: DecodeSpec): NameFilter {
  return spec.infersColumns ? () => true : pathFilter(spec.columns.flatMap((column) => column.from));
}

function rarenessOf({ columns, nestedPaths, infersColumns }: DecodeSpec): ChunkBytes['isRare'] {
  if (!infersColumns) return undefined;
  const isDense = pathFilter([...nestedPaths, ...columns.flatMap(({ from, named }) => (named ? from : []))]);
  const sparseByName = new Map(columns.map(({ from, sparse }) => [from[0], sparse === true]));
  return (name) => (isDense(name) ? false : sparseByName.get(name));
}

/** Decodes as much of a chunk as fits in bounded memory. It can run on any thread that has the main one's `hashSeed`. */
export function decodeChunk(chunk: ChunkBytes, spec: DecodeSpec, hashSeed = HASH_SEED): DecodedChunk {
  const { length } = chunk;
  const isJson = chunk.dialect.format === 'json';
  const width = spec.columns.filter(({ sparse }) => !(sparse && isJson)).length;
  const records = Math.min(chunk.records ?? length, maxRecordsFor(width)) || 1;
  const { table, traits } = splitRecords({ ...chunk, records, isRare: rarenessOf(spec) }, wantedNames(spec));
  if (chunk.resultBuffer) table.allocate = allocatorIn(chunk.resultBuffer);
  const decoded = table.isOverLimit ? undefined : convertTable(table, spec, traits);
  table.recycle();
  if (!decoded || table.isOverLimit) return decodeChunk({ ...chunk, records: table.capacity >> 3 }, spec, hashSeed);
  const columns = decoded.columns.map((column, i) => {
    // A key with few repeats is hashed here, so that the state store need not.
    const isKey = spec.key?.length === 1 && spec.key[0] === spec.columns[i].name && !spec.columns[i].sparse;
    if (!isKey || column?.kind !== 'text' || !isMostlyDistinct(column)) return column;
    return { ...column, dictionary: withHashes(column.dictionary, hashSeed, table.allocate) };
  });
  return { ...decoded, columns, isPartial: decoded.starts[decoded.count] < length };
}

export function convertTable(table: CellTable, spec: DecodeSpec, traits: FormatTraits): DecodedChunk {
  const { tombstones } = spec;
  table.tombstones = tombstones?.timestamps;
  table.rejectExcess();
  if (traits.hasHeader) checkHeader(table, spec);
  // In JSON, names that differ in case may be two fields, and an inferred schema keeps both.
  const finder = new FieldFinder(table, spec, traits.hasHeader || !spec.infersColumns);
  const dstShifts = new Map<string, ReadonlyMap<number, number>>();
  const dateEvidence = new Map<string, DateEvidence>();
  const decimalMarks = new Map<string, DecimalMark | null>();
  const words = new Map<string, TextColumn>();
  const units = new Map<string, TextColumn>();
  const conversions = spec.columns.map((target) => {
    const ready = traits.ready?.(target);
    if (ready) return { column: ready };
    if (target.sparse && !traits.hasHeader && !table.columns.has(target.from[0])) return { column: undefined };
    const cells = finder.cellsOf(target);
    const converted = convertCells(
      table,
      cells,
      target.name === tombstones?.flag ? { ...target, nullable: true } : target,
    );
    if (converted.dstShifts?.size) dstShifts.set(target.name, converted.dstShifts);
    if (converted.evidence) dateEvidence.set(target.name, converted.evidence);
    if (converted.decimalMark !== undefined) decimalMarks.set(target.name, converted.decimalMark);
    if (converted.units) units.set(target.name, converted.units);
    return { ...converted, cells };
  });
  const profiles = spec.infersColumns ? profileNewFields(table, spec, finder, traits) : new Map();
  conversions.forEach((conversion, i) => {
    if (!('cells' in conversion)) return;
    const records = conversion.misfits.filter((record) => !table.rejectReasons.has(record));
    if (records.length > 0) words.set(spec.columns[i].name, wordColumn(table, conversion.cells, records));
  });
  const columns = conversions.map(({ column }, i) =>
    column && tombstones ? fillTombstones(column, spec.columns[i], tombstones) : column,
  );
  const sparseRows = convertRare(table, spec, columns, words);
  return {
    count: table.count,
    hasHeader: traits.hasHeader,
    columns,
    sparseRows,
    words,
    units,
    starts: table.starts.subarray(0, table.count + 1),
    lines: table.lines.subarray(0, table.count + 1),
    rejects: [...table.rejectReasons]
      .sort(([a], [b]) => a - b)
      .map(([record, message]) => ({
        record,
        message,
        raw: traits.rawOf(record),
        startError: table.startErrors.get(record),
      })),
    warnings: table.warnings,
    dstShifts,
    profiles,
    dateEvidence,
    decimalMarks,
  };
}

/** Yields the fields of `table.rare`, each with a table that has one record for each of the field's cells. */
function* rareFields(
  table: CellTable,
  spec: DecodeSpec,
  isWanted: NameFilter,
): Generator<[string, RareField, CellTable]> {
  if (![...table.rare.names.keys()].some(isWanted)) return;
  const fieldTable = table.sharingText();
  for (const [name, field] of table.rare.fields(table.rejectReasons)) {
    if (!isWanted(name)) continue;
    fieldTable.count = field.records.length;
    markNullValues(fieldTable, field.cells, spec.nullValues);
    yield [name, field, fieldTable];
  }
}

/** Fills in the sparse `columns` and their `words`, and returns the records of each. It rejects no record. */
function convertRare(
  table: CellTable,
  spec: DecodeSpec,
  columns: (Column | undefined)[],
  words: Map<string, TextColumn>,
): Map<string, Uint32Array> {
  const sparseRows = new Map<string, Uint32Array>();
  const indexes = new Map(spec.columns.flatMap(({ from, sparse }, i) => (sparse ? [[from[0], i] as const] : [])));
  for (const [name, { records, cells }, fieldTable] of rareFields(table, spec, (name) => indexes.has(name))) {
    const index = indexes.get(name) as number;
    const target = spec.columns[index];
    const { column, misfits } = convertCells(fieldTable, cells, target);
    columns[index] = column;
    sparseRows.set(target.name, records);
    if (misfits.length > 0) words.set(target.name, wordColumn(fieldTable, cells, misfits));
  }
  return sparseRows;
}

function checkHeader(table: CellTable, spec: DecodeSpec): void {
  const names = [...table.names];
  const lacking = spec.requiredNames.find((paths) => !names.some(pathFilter(paths)));
  if (!lacking) return;
  const reason = describeMissing(lacking, table);
  for (let record = 0; record < table.count; record++) table.reject(record, reason);
}

/** Profiles the fields that no column reads yet, as far as the schema has room for them, and the `nestedPaths`. */
function profileNewFields(table: CellTable, spec: DecodeSpec, finder: FieldFinder, traits: FormatTraits): Profiles {
  let profiles = profileUnread(table, spec, finder, traits);
  if (rejectUnfitting(table, [...profiles.keys()], spec.columns.length))
    profiles = profileUnread(table, spec, finder, traits);
  for (const path of spec.nestedPaths) {
    if (matchName(path, [...profiles.keys()]) !== undefined) continue;
    const [found] = finder.find(path, true);
    const profile = found && profileCells(table, finder.withNulls(found.cells));
    if (profile) profiles.set(found.name, profile);
  }
  return profiles;
}

function profileUnread(table: CellTable, spec: DecodeSpec, finder: FieldFinder, traits: FormatTraits): Profiles {
  const profiles = new Map<string, Profile>();
  const read = new Set(spec.columns.flatMap((column) => column.from));
  for (const name of new Set([...(traits.types?.keys() ?? []), ...table.columns.keys()])) {
    if (read.has(name) || finder.used.has(name)) continue;
    const type = traits.types?.get(name);
    const cells = table.columns.get(name);
    const profile = cells && profileCells(table, finder.withNulls(cells));
    if (type && table.rejectReasons.size < table.count) profiles.set(name, { ...(profile ?? EMPTY_PROFILE), ...type });
    else if (profile && (profile.total > 0 || !traits.unnamed?.includes(name))) profiles.set(name, profile);
  }
  for (const [name, { cells }, fieldTable] of rareFields(table, spec, (name) => !read.has(name)))
    profiles.set(name, profileCells(fieldTable, cells) as Profile);
  return profiles;
}

/** Rejects each record whose new fields exceed the limit on columns. Returns whether there may have been any. */
function rejectUnfitting(table: CellTable, newNames: readonly string[], columnCount: number): boolean {
  const room = Math.max(0, MAX_COLUMNS - columnCount);
  if (newNames.length <= room) return false;
  const byRecord = Array.from({ length: table.count }, (): string[] => []);
  const rare = table.rare.fields(table.rejectReasons);
  for (const name of newNames) {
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
    if (table.rejectReasons.has(record)) return;
    const added = names.filter((name) => !admitted.has(name));
    if (admitted.size + added.length > room) table.reject(record, reason, startError);
    else for (const name of added) admitted.add(name);
  });
  return true;
}
