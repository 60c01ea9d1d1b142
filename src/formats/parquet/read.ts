import type { AsyncBuffer, Compressors, FileMetaData, RowGroup, SchemaElement, SchemaTree } from 'hyparquet';
import { markGeoColumns } from 'hyparquet/src/geoparquet.js';
import { MillraceError, messageOf, systemCode } from '../../base/errors.js';
import { printable } from '../../base/text.js';
import type { DecodedChunk, DecodeSpec } from '../decoding/chunk.js';
import { headerError } from '../decoding/column-limits.js';
import { wantedNames } from '../decoding/decode.js';
import { type InputColumn, zoneOf } from '../decoding/input-column.js';
import type { SniffHints } from '../inference/format-options.js';
import { durationsIn } from './arrow-schema.js';
import { decompressors } from './codecs.js';
import { convertRows } from './convert.js';
import { digestRows, type RowDigests } from './digest.js';
import { markJsonColumns } from './footer-metadata.js';
import { isDecimal, isLocalTime } from './input-types.js';
import { Instant } from './instant.js';
import { rawElementsOf } from './nested.js';
import {
  byteRangeOf,
  checkFooter,
  checkGroup,
  checkPages,
  columnChunksOf,
  DamagedFile,
  HeapBudget,
} from './validate.js';
import { LEGACY_PARSERS, PARSERS } from './values.js';

type ReadBytes = (start: number, end: number) => Promise<Uint8Array<ArrayBuffer>>;

export type DecodedSpan = DecodedChunk & { readonly digests: RowDigests };

/** Some rows of one row group. */
export interface RowSpan {
  readonly start: number;
  readonly end: number;
  /** About how many bytes the rows take uncompressed. */
  readonly size: number;
  /** The least value of a time column, where the file's statistics give it. */
  oldest(column: InputColumn): number | undefined;
  /** Reads the rows' bytes, and gives a decoder that no longer needs the file. */
  load(): Promise<(spec: DecodeSpec) => Promise<DecodedSpan>>;
}

async function explainingErrors<T>(name: string, read: () => Promise<T>): Promise<T> {
  try {
    return await read();
  } catch (error) {
    if (error instanceof MillraceError || systemCode(error)) throw error;
    // hyparquet gives no error codes, so only its message tells a missing feature from damage.
    const isUnsupported = !(error instanceof DamagedFile) && /support/.test(messageOf(error));
    const remedy = isUnsupported
      ? 'Write it again with that column as text, or without it.'
      : 'Write it again, or move it away.';
    throw new MillraceError(
      'UNREADABLE_INPUT',
      `${name}: this Parquet file cannot be read: ${printable(messageOf(error))}.\n${remedy}`,
      { cause: error },
    );
  }
}

/** Lists the rows from `from` up to `to` of a Parquet file, as one span for each row group. */
export async function parquetSpans(
  { name, constants = [] }: Pick<SniffHints, 'name' | 'constants'>,
  size: number,
  read: ReadBytes,
  from: number,
  to: number,
): Promise<RowSpan[]> {
  const { parquetMetadataAsync, parquetSchema } = await import('hyparquet');
  const file: AsyncBuffer = { byteLength: size, slice: async (start, end = size) => (await read(start, end)).buffer };
  const metadata = await explainingErrors(name, () =>
    parquetMetadataAsync(file, { parsers: PARSERS, geoparquet: false }),
  );
  const fields = await explainingErrors(name, async () => {
    checkFooter(metadata);
    // This must follow the check, since it would never end on a negative number of children.
    markGeoColumns(metadata.schema, metadata.key_value_metadata);
    markJsonColumns(metadata);
    return parquetSchema(metadata).children;
  });
  const excess = headerError(fields.map(({ element }) => element.name));
  if (excess) throw new MillraceError(excess.code, `${name}: ${excess.message}`);
  const durations = durationsIn(metadata);
  let next = 0;
  return metadata.row_groups.flatMap((group) => {
    const first = next;
    next += Number(group.num_rows);
    const start = Math.max(from, first);
    const end = Math.min(to, next);
    if (start >= end) return [];
    const load = async (): Promise<(spec: DecodeSpec) => Promise<DecodedSpan>> => {
      const where = `${name}:${first + 1}`;
      checkGroup(group, where);
      const groupMetadata = { ...metadata, row_groups: [group], num_rows: group.num_rows };
      const bytes = await explainingErrors(name, () => loadGroup(group, size, read));
      // A first batch is decoded again once its types are known. Columns only grow, so their number is a key.
      const digestsByWidth = new Map<number, RowDigests>();
      return (spec) =>
        explainingErrors(name, async () => {
          const isWanted = wantedNames(spec);
          const wanted = fields.filter((field) => isWanted(field.element.name));
          const names = new Set(wanted.map((field) => field.element.name));
          const budget = new HeapBudget(where);
          budget.spend(Number(group.num_rows) * 8 * Math.max(wanted.length, spec.columns.length));
          const compressors = await decompressors(new Set(columnChunksOf(group).map(({ codec }) => codec)));
          for (const chunk of columnChunksOf(group))
            if (names.has(chunk.path_in_schema[0]))
              await checkPages(bytes, chunk, { fields, compressors, budget, where });
          const options = { start: start - first, end: end - first, isLegacy: spec.legacyParquet, compressors };
          const values = await readValues(bytes, groupMetadata, wanted, options);
          const digests = digestsByWidth.get(wanted.length) ?? digestRows(values, start, end - start);
          digestsByWidth.set(wanted.length, digests);
          return {
            ...convertRows({ fields, values, durations, constants, count: end - start }, spec, budget),
            digests,
          };
        });
    };
    const oldest = (column: InputColumn): number | undefined => {
      const [path, ...joined] = column.from;
      const field = fields.find(({ element }) => element.name === path);
      if (!field || joined.length > 0 || (zoneOf(column) !== undefined && isLocalTime(field.element))) return undefined;
      const timeChunk = columnChunksOf(group).find((chunk) => chunk.path_in_schema[0] === path);
      const least: unknown = timeChunk?.statistics?.min_value;
      return least instanceof Instant ? least.timestamp : undefined;
    };
    return [
      { start, end, size: Math.max(Number(group.total_byte_size), (end - start) * fields.length * 8), oldest, load },
    ];
  });
}

async function loadGroup(group: RowGroup, size: number, read: ReadBytes): Promise<AsyncBuffer> {
  const bounds = columnChunksOf(group).flatMap(byteRangeOf);
  const first = bounds.reduce((a, b) => Math.min(a, b), size);
  const last = bounds.reduce((a, b) => Math.max(a, b), first);
  const { buffer } = await read(first, Math.min(size, last));
  return { byteLength: size, slice: (start, end = size) => buffer.slice(start - first, end - first) };
}

interface ReadOptions extends Pick<RowSpan, 'start' | 'end'> {
  readonly isLegacy: boolean | undefined;
  readonly compressors: Compressors;
}

async function readValues(
  file: AsyncBuffer,
  metadata: FileMetaData,
  fields: readonly SchemaTree[],
  { start, end, isLegacy, compressors }: ReadOptions,
): Promise<Map<string, unknown[]>> {
  const { parquetRead } = await import('hyparquet');
  const values = new Map(fields.map((field) => [field.element.name, new Array<unknown>(end - start)]));
  const filled = new Map<string, number>();
  const legacyRawElementsOf = ({ element }: SchemaTree): SchemaElement[] =>
    isDecimal(element) && element.repetition_type !== 'REPEATED' ? [element] : [];
  const raw = new Set(fields.flatMap(isLegacy ? legacyRawElementsOf : rawElementsOf));
  const schema = metadata.schema.map((element) =>
    raw.has(element) ? { ...element, converted_type: undefined, logical_type: undefined } : element,
  );
  await parquetRead({
    file,
    metadata: { ...metadata, schema },
    columns: [...values.keys()],
    parsers: isLegacy ? LEGACY_PARSERS : PARSERS,
    utf8: false,
    compressors,
    onChunk({ columnName, columnData, rowStart, rowEnd }) {
      const column = values.get(columnName) ?? [];
      for (let row = Math.max(start, rowStart); row < Math.min(end, rowEnd); row++)
        column[row - start] = columnData[row - rowStart];
      filled.set(columnName, rowEnd);
    },
  });
  for (const name of values.keys())
    if ((filled.get(name) ?? 0) < end) throw new DamagedFile(`column ${name} has too few values`);
  return values;
}
