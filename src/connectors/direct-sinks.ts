import type { Writable } from 'node:stream';
import { MillraceError, messageOf } from '../base/errors.js';
import { checkFunction } from '../base/options.js';
import { plural, printable } from '../base/text.js';
import { awaitUser } from '../base/user-calls.js';
import type { ColumnBatch } from '../columns/batch.js';
import { toRows } from '../columns/row-reader.js';
import type { QueryContext } from '../contracts/context.js';
import type { RejectSink, Sink, SinkProvider } from '../contracts/sink.js';
import { joinLines } from '../formats/lines.js';
import { encodeTextTable } from '../formats/text-table.js';
import { rejectLine } from './folders/rejected.js';

/** An at-least-once sink. It delivers a batch before the commit, so a crash can repeat it but never lose it. */
export function directSink<Content = ColumnBatch>(
  type: string,
  deliver: (content: Content, batchId: number, context: QueryContext) => Promise<void>,
): SinkProvider<null, Content> {
  return {
    type,
    deliversEarly: true,
    open: async (context) => ({
      async stage({ batchId }, content) {
        await deliver(content, batchId, context);
        return null;
      },
      publish: async () => undefined,
    }),
  };
}

/** Waits for each chunk to be taken, so that a slow reader slows the query. */
export async function writeAll(stream: Writable, chunks: Iterable<Uint8Array | string>): Promise<void> {
  for (const chunk of chunks)
    await new Promise<void>((resolve, reject) => stream.write(chunk, (error) => (error ? reject(error) : resolve())));
}

/** Prints each batch that has rows as a table. At least once. */
export function toConsole(): Sink {
  const target = directSink('console', async (batch, batchId) => {
    if (batch.length === 0) return;
    await writeAll(process.stdout, [`Batch ${batchId}: ${plural(batch.length, 'row')}\n`]);
    await writeAll(process.stdout, encodeTextTable(batch, process.stdout.isTTY));
  });
  return { kind: 'sink', target };
}

/** Hands each batch to a function, and waits for it. At least once: after a crash, a `batchId` can come again. In a group, each `task` has its own ids. */
export function foreachBatch<Row>(handle: (rows: Row[], batchId: number, task?: string) => unknown): Sink<Row> {
  checkFunction('The argument of foreachBatch', handle);
  const target = directSink('foreachBatch', async (batch, batchId, { task, stopping }) => {
    try {
      await awaitUser(stopping, () => handle(toRows(batch) as Row[], batchId, task));
    } catch (error) {
      const remedy = 'The batch was not committed: the next run with this checkpoint delivers it again.';
      throw new MillraceError(
        'FUNCTION_FAILED',
        `foreachBatch failed in batch ${batchId}: ${messageOf(error)}\n${remedy}`,
        { cause: error },
      );
    }
  });
  return { kind: 'sink', target };
}

/** For a query that has no folder to keep rejected rows in. */
export function rejectedToStandardError(): RejectSink {
  return directSink('stderr', (rejects) =>
    writeAll(
      process.stderr,
      joinLines(rejects.length, (i) => printable(rejectLine(rejects[i]))),
    ),
  );
}
