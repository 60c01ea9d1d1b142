import { createHash } from 'node:crypto';
import { lazyModule } from './lazy.js';

type CrcLibrary = typeof import('@node-rs/crc32');

export const crcLibrary: () => CrcLibrary = lazyModule('@node-rs/crc32');

/** The first 64 bits of a SHA-256, in hex. It guards against accidents, not against forgery. */
export function checksum(...parts: readonly (Uint8Array | string)[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(part);
  return hash.digest('hex').slice(0, 16);
}
