// Reads and forges a checkpoint's files, for the breaks that change what recovery finds in them.
import { checksum } from '../../src/base/hash.js';
import { frameBlocks } from '../../src/storage/blocks.js';

const FILE_HEAD_BYTES = 8;
const BLOCK_HEAD_BYTES = 12;

/** A file's name within its checkpoint, which its checksums cover. */
const nameOf = (path) => /(?:offsets|commits|positions|state\/[^/]+)\/[^/]+$/.exec(path)[0];

export async function bytesOf(chunks) {
  const parts = [];
  for await (const chunk of chunks) parts.push(Buffer.from(chunk));
  return Buffer.concat(parts);
}

/** The content of a plan or a commit, whatever its checksum says. Undefined if it is not JSON. */
export function parseDocument(bytes) {
  try {
    const { checksum: _, ...content } = JSON.parse(bytes.toString());
    return content;
  } catch {
    return undefined;
  }
}

export function forgeDocument(path, content) {
  const sum = checksum(nameOf(path), JSON.stringify(content));
  return Buffer.from(`${JSON.stringify({ ...content, checksum: sum })}\n`);
}

/** The blocks of a file, whatever their checksums say. Undefined if their lengths do not fit the file. */
export function parseBlocks(bytes) {
  const blocks = [];
  for (let at = FILE_HEAD_BYTES; at + BLOCK_HEAD_BYTES <= bytes.length; ) {
    const length = bytes.readUInt32LE(at);
    if (length === 0) return blocks;
    at += BLOCK_HEAD_BYTES + length;
    blocks.push(bytes.subarray(at - length, at));
  }
  return undefined;
}

export const forgeBlocks = (path, blocks) => Buffer.concat([...frameBlocks(nameOf(path), blocks)]);
