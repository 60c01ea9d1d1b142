import { isUtf8 } from 'node:buffer';
import { plural } from '../../../base/text.js';
import type { SinkContext } from '../../../contracts/sink.js';
import { joinLines } from '../../../formats/lines.js';
import { writeRefused } from '../../refused.js';
import type { RefusedRecord } from '../client/producer.js';
import { BLOCK_BYTES } from '../client/slice-sizer.js';
import { RecordCursor } from '../client/wire/record.js';

/** A chunk of staged records, and its index in its batch. */
export interface StagedChunk {
  readonly batch: number;
  readonly attempt: string;
  readonly index: number;
  readonly records: Buffer;
}

/**
 * Writes records that the broker has refused to the rejected folder, one file for each block of the chunk. A retry then
 * writes the same files, wherever it cuts the chunk into transactions.
 */
export async function rejectRecords(
  context: SinkContext,
  chunk: StagedChunk,
  refused: readonly RefusedRecord[],
): Promise<void> {
  const { rejectedFolder, warn } = context;
  const { batch, attempt, index, records } = chunk;
  const blockOf = ({ record: { body } }: RefusedRecord): number =>
    Math.floor((body.byteOffset + body.length - 1 - records.byteOffset) / BLOCK_BYTES);
  for (const block of new Set(refused.map(blockOf))) {
    const inBlock = refused.filter((record) => blockOf(record) === block);
    const label = block > 0 ? `${index}-${block}` : `${index}`;
    await writeRefused(
      context,
      { batch, attempt, label },
      joinLines(inBlock.length, (i) => refusalLine(inBlock[i])),
    );
  }
  warn(
    'refused',
    `Kafka refused ${plural(refused.length, 'record')} of batch ${batch}, now in ${rejectedFolder}: ${refused[0].reason}.`,
  );
}

function refusalLine({ record: { body }, reason }: RefusedRecord): string {
  const record = new RecordCursor().openBody(body);
  const [key, raw] = [record.key, record.value].map((bytes) =>
    bytes?.toString(isUtf8(bytes) && bytes[0] !== 0 ? 'utf8' : 'base64'),
  );
  return JSON.stringify({ kind: 'refused', reason: `Kafka refused its record: ${reason}`, position: null, key, raw });
}
