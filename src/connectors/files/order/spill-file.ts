import { randomUUID } from 'node:crypto';
import { closeSync, openSync, readSync, rmSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { MillraceError, messageOf } from '../../../base/errors.js';
import { ArrayPool } from '../../../columns/scratch.js';

export interface Extent {
  readonly offset: number;
  readonly size: number;
}

/** A temporary file. It is unlinked at once, so no crash leaves it behind, and it is never synced. */
export class SpillFile {
  /** Holds the blocks that are read back. */
  readonly arrays = new ArrayPool();
  private readonly folder: string;
  private readonly descriptor: number;
  private size = 0;

  /** No other process writes to `privateFolder`, so a fixed name is safe there. */
  constructor(privateFolder: string | undefined) {
    this.folder = privateFolder ?? tmpdir();
    const path = join(this.folder, privateFolder ? '.spill' : `millrace-spill-${randomUUID()}`);
    this.descriptor = this.explainFailure(() => openSync(path, privateFolder ? 'w+' : 'wx+', 0o600));
    rmSync(path);
  }

  append(bytes: Uint8Array): Extent {
    const offset = this.size;
    for (let at = 0; at < bytes.length; )
      at += this.explainFailure(() => writeSync(this.descriptor, bytes, at, bytes.length - at, offset + at));
    this.size += bytes.length;
    return { offset, size: bytes.length };
  }

  /** `buffer` must be large enough. */
  read({ offset, size }: Extent, buffer: Buffer): Buffer {
    for (let at = 0; at < size; ) {
      const count = this.explainFailure(() => readSync(this.descriptor, buffer, at, size - at, offset + at));
      if (count === 0) throw new Error('A spill file is shorter than what was written to it.');
      at += count;
    }
    return buffer.subarray(0, size);
  }

  close(): void {
    closeSync(this.descriptor);
  }

  private explainFailure<T>(call: () => T): T {
    try {
      return call();
    } catch (cause) {
      throw new MillraceError(
        'IO_FAILED',
        `The input is not in order of time, and could not be sorted in ${this.folder}: ${messageOf(cause)}.\n` +
          'Make room there for about as much as the unread input, and run again: nothing committed is lost.',
        { cause },
      );
    }
  }
}
