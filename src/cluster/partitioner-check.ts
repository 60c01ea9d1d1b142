import { crc32 } from '@node-rs/crc32';
import { bufferOf } from '../base/bytes.js';
import { MillraceError } from '../base/errors.js';
import { quote } from '../base/text.js';
import { putIfAbsent, readDocument } from '../checkpoint/documents.js';
import { type ColumnBatch, columnNamed, entryOf, originPrefix } from '../columns/batch.js';
import { cellTextByName } from '../columns/cell-text.js';
import { KeyTable } from '../columns/key-table.js';
import { firstRows, identifyRows } from '../columns/keys.js';
import { partitionOfKey } from '../connectors/kafka/client/wire/record.js';
import type { Operator } from '../contracts/operator.js';
import type { Storage } from '../contracts/storage.js';

/** Java's client and kafkajs partition by murmur2, and librdkafka by CRC32. */
const PARTITIONERS = {
  murmur2: partitionOfKey,
  CRC32: (key: Uint8Array, partitions: number): number => crc32(bufferOf(key)) % partitions,
};
type PartitionerName = keyof typeof PARTITIONERS;
const NAMES = Object.keys(PARTITIONERS) as PartitionerName[];

/** Checks that a topic's producers use one partitioner. The first key that fits only one of the two decides which. */
export class PartitionerCheck {
  /** For the topic that `stage` reads. Each topic has its own producers. */
  static async open(root: Storage, stage: number, partitions: number): Promise<PartitionerCheck> {
    const document = stage === 0 ? 'partitioner.json' : `partitioner-${stage}.json`;
    const stored = await readDocument<{ name: PartitionerName }>(root, document);
    return new PartitionerCheck(root, document, partitions, stored?.name);
  }

  private constructor(
    private readonly root: Storage,
    private readonly document: string,
    private readonly partitions: number,
    private partitioner: PartitionerName | undefined,
  ) {}

  /** An operator to put before a stateful step that gets its rows with no repartitioning. */
  guard(column: string, partition: number): Operator {
    return {
      kind: 'stateless',
      run: async (input) => {
        const [rows, keyOf] = keysIn(input, column);
        for (const row of rows) {
          const key = keyOf(row);
          if (this.partitioner === undefined && key) await this.detectPartitioner(key, partition);
          const expected = key ? PARTITIONERS[this.partitioner ?? 'murmur2'](key, this.partitions) : 0;
          if (expected !== partition) throw this.wrongPartition(input, row, column, key);
        }
        return input;
      },
    };
  }

  private async detectPartitioner(key: Uint8Array, partition: number): Promise<void> {
    const fitting = NAMES.filter((name) => PARTITIONERS[name](key, this.partitions) === partition);
    if (fitting.length === 1)
      this.partitioner = (await putIfAbsent(this.root, this.document, { name: fitting[0] })).name;
  }

  private wrongPartition(input: ColumnBatch, row: number, column: string, key: Uint8Array | null): MillraceError {
    const origin = input.originOf?.(row);
    const expected = (this.partitioner ? [this.partitioner] : NAMES).map(
      (name) => key && `${PARTITIONERS[name](key, this.partitions)} by ${name}`,
    );
    const fault = key
      ? `its key ${quote(bufferOf(key).toString())} belongs in partition ${expected.join(' or ')}${this.partitioner ? ", which places this topic's other keys" : ''}`
      : 'it has no key, and only partition 0 may have such rows';
    return new MillraceError(
      'BAD_ROW',
      `${originPrefix(origin)}this row is in the wrong partition: ${fault}. Another task has the state of that key, so the result would be wrong.\n` +
        `Start a new group that repartitions its rows: leave keyColumn (--key-column) out, or key the job by a copy of ${quote(column)}.`,
    );
  }
}

/** One row for each distinct key, and a function for the key's bytes as a producer wrote them. */
function keysIn(input: ColumnBatch, name: string): [rows: Uint32Array, keyOf: (row: number) => Uint8Array | null] {
  const column = columnNamed(input, name);
  if (column.kind === 'text' && !column.valid)
    return [
      firstRows(column.values, column.dictionary.ends.length),
      (row) => entryOf(column.dictionary, column.values[row]),
    ];
  const ids = identifyRows(input, [name], new KeyTable());
  const textOf = cellTextByName(input, name);
  return [
    firstRows(ids, input.length),
    (row) => {
      const text = textOf(row);
      return text === null ? null : Buffer.from(text);
    },
  ];
}
