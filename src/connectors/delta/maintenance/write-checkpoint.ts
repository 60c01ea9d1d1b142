import { setImmediate as nextTurn } from 'node:timers/promises';
import { lazyModule, packageMissing, requireModule } from '../../../base/lazy.js';
import type { Action } from '../log/actions.js';
import type { Snapshot } from '../log/snapshot.js';

const PACKAGE = 'hyparquet-writer';
const FEATURE = 'Writing a Delta table';
/** A row group takes a few milliseconds, and batches run in between. */
const GROUP_ROWS = 1000;
const snappy = lazyModule<typeof import('snappy')>('snappy');

type Shape = 'string' | 'int' | 'long' | 'boolean' | 'list' | 'map' | { readonly [name: string]: Shape };

const VECTOR = {
  storageType: 'string',
  pathOrInlineDv: 'string',
  offset: 'int',
  sizeInBytes: 'int',
  cardinality: 'long',
} as const;

/** The columns of a classic checkpoint. Lists and maps hold strings. */
const COLUMNS = {
  protocol: { minReaderVersion: 'int', minWriterVersion: 'int', readerFeatures: 'list', writerFeatures: 'list' },
  metaData: {
    id: 'string',
    name: 'string',
    description: 'string',
    format: { provider: 'string', options: 'map' },
    schemaString: 'string',
    partitionColumns: 'list',
    createdTime: 'long',
    configuration: 'map',
  },
  txn: { appId: 'string', version: 'long', lastUpdated: 'long' },
  add: {
    path: 'string',
    partitionValues: 'map',
    size: 'long',
    modificationTime: 'long',
    dataChange: 'boolean',
    stats: 'string',
    tags: 'map',
    deletionVector: VECTOR,
  },
  remove: { path: 'string', deletionTimestamp: 'long', dataChange: 'boolean', deletionVector: VECTOR },
} as const satisfies Partial<Record<keyof Action, Shape>>;

type Element = NonNullable<Parameters<typeof import('hyparquet-writer').parquetWrite>[0]['schema']>[number];

function elementsOf(name: string, shape: Shape): Element[] {
  const optional = { name, repetition_type: 'OPTIONAL' } as const;
  const repeated = { repetition_type: 'REPEATED' } as const;
  if (typeof shape === 'object') {
    const members = Object.entries(shape);
    return [{ ...optional, num_children: members.length }, ...members.flatMap((member) => elementsOf(...member))];
  }
  if (shape === 'list')
    return [
      { ...optional, converted_type: 'LIST', num_children: 1 },
      { ...repeated, name: 'list', num_children: 1 },
      ...elementsOf('element', 'string'),
    ];
  if (shape === 'map')
    return [
      { ...optional, converted_type: 'MAP', num_children: 1 },
      { ...repeated, name: 'key_value', num_children: 2 },
      { ...elementsOf('key', 'string')[0], repetition_type: 'REQUIRED' },
      ...elementsOf('value', 'string'),
    ];
  if (shape === 'string') return [{ ...optional, type: 'BYTE_ARRAY', converted_type: 'UTF8' }];
  return [{ ...optional, type: shape === 'int' ? 'INT32' : shape === 'long' ? 'INT64' : 'BOOLEAN' }];
}

function cellOf(value: unknown, shape: Shape): unknown {
  if (value === undefined || value === null) return null;
  if (shape === 'long') return BigInt(Math.floor(value as number));
  if (shape === 'map') return new Map(Object.entries(value));
  if (typeof shape !== 'object') return value;
  const members = Object.entries(shape).map(([name, member]) => [name, cellOf(Reflect.get(value, name), member)]);
  return Object.fromEntries(members);
}

/** Fails at a query's start, and not a hundred commits later. The package is only looked for, since loading takes time. */
export function requireCheckpointEncoder(): void {
  try {
    requireModule.resolve(PACKAGE);
  } catch (cause) {
    throw packageMissing(FEATURE, PACKAGE, cause);
  }
}

/** All actions that a checkpoint of the snapshot has, as of now. */
export function actionsOf({ protocol, metaData, txns, files, tombstones }: Snapshot): Action[] {
  const { format, configuration = {} } = metaData;
  return [
    { protocol },
    { metaData: { ...metaData, format: { options: {}, ...format }, configuration } },
    ...Array.from(txns.values(), (txn) => ({ txn })),
    ...Array.from(files.values(), (add) => ({ add: { ...add, dataChange: false } })),
    ...Array.from(tombstones.values(), (remove) => ({ remove })),
  ];
}

/** Our own encoder has no structs, lists or maps. */
export async function encodeCheckpoint(actions: readonly Action[]): Promise<Uint8Array> {
  const { ByteWriter, ParquetWriter } = await import('hyparquet-writer');
  const kinds = Object.keys(COLUMNS) as (keyof typeof COLUMNS)[];
  const schema = [
    { name: 'root', num_children: kinds.length },
    ...kinds.flatMap((kind) => elementsOf(kind, COLUMNS[kind])),
  ];
  const writer = new ByteWriter();
  const compressors = { SNAPPY: (bytes: Uint8Array) => snappy().compressSync(bytes) };
  const file = new ParquetWriter({ writer, schema, compressors, statistics: false });
  for (let start = 0; start < actions.length; start += GROUP_ROWS) {
    const rows = actions.slice(start, start + GROUP_ROWS);
    const columnData = kinds.map((name) => ({
      name,
      offsetIndex: false,
      data: rows.map((row) => cellOf(row[name], COLUMNS[name])),
    }));
    await file.write({ columnData, rowGroupSize: GROUP_ROWS });
    await nextTurn();
  }
  await file.finish();
  return new Uint8Array(writer.getBuffer());
}
