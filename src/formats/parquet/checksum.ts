import { crcLibrary } from '../../base/hash.js';

/** Of a page as it is stored, without its header. Thrift has only signed integers. */
export function pageChecksum(page: Uint8Array): number {
  return crcLibrary().crc32(page) | 0;
}
