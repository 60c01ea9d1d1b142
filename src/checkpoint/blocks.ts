import { checksum } from '../base/hash.js';
import type { Storage } from '../contracts/storage.js';
import { createObject } from './documents.js';
import { damaged, FORMAT_VERSION } from './faults.js';

const MAGIC = 'MLRC';
const HEAD_BYTES = 12;

/** Each block has a checksum over the file's name, its own number and its bytes. An empty block ends the file. */
export function writeBlocks(storage: Storage, name: string, blocks: Iterable<Uint8Array>): Promise<void> {
  function* body(): Generator<Uint8Array> {
    let index = 0;
    const headOf = (block: Uint8Array): Buffer => {
      const head = Buffer.alloc(HEAD_BYTES);
      head.writeUInt32LE(block.length);
      head.write(checksum(`${name}#${index++}`, block), 4, 'hex');
      return head;
    };
    yield Buffer.from([...Buffer.from(MAGIC), FORMAT_VERSION, 0, 0, 0]);
    for (const block of blocks) if (block.length > 0) yield* [headOf(block), block];
    yield headOf(new Uint8Array(0));
  }
  return createObject(storage, name, body());
}

export async function* readBlocks(storage: Storage, name: string): AsyncGenerator<Buffer> {
  const place = storage.locate(name);
  const chunks = (await storage.read(name))?.[Symbol.asyncIterator]();
  if (!chunks) throw damaged(place, 'is missing');
  let rest: Uint8Array = new Uint8Array(0);
  // It gathers before it allocates, since a damaged length can be anything.
  const take = async (length: number): Promise<Buffer> => {
    const parts: Uint8Array[] = [];
    for (let left = length; left > 0; ) {
      if (rest.length === 0) rest = (await chunks.next()).value ?? rest;
      if (rest.length === 0) throw damaged(place, 'is cut short');
      const part = rest.subarray(0, left);
      parts.push(part);
      rest = rest.subarray(part.length);
      left -= part.length;
    }
    return Buffer.concat(parts);
  };
  try {
    const start = await take(8);
    if (start.toString('latin1', 0, 4) !== MAGIC || start.readUInt32LE(4) !== FORMAT_VERSION)
      throw damaged(place, 'is damaged');
    for (let index = 0; ; index++) {
      const head = await take(HEAD_BYTES);
      const block = await take(head.readUInt32LE());
      if (checksum(`${name}#${index}`, block) !== head.toString('hex', 4)) throw damaged(place, 'is damaged');
      if (block.length === 0) return;
      yield block;
    }
  } finally {
    await chunks.return?.();
  }
}
