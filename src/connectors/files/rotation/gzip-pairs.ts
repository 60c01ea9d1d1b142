import {
  crcIn,
  FINGERPRINT_BYTES,
  type Fingerprints,
  fingerprintWhole,
  hasFingerprints,
} from '../chunks/fingerprints.js';
import { type InputFile, inspectFile } from '../chunks/input-file.js';
import type { FileStat } from '../discovery/file-stat.js';
import type { FileTree } from '../discovery/file-tree.js';
import { toggleGz } from './rotated-names.js';

/**
 * While a file is compressed or decompressed, and after `gzip -k`, it is there as both `a` and `a.gz`. If one of the
 * two starts with all of the other, only the longer is input, or at the same length the plain one.
 */
export class GzipPairs {
  /** The keys of the files that are not input for that reason. */
  readonly hidden = new Set<string>();
  /** The fingerprints of gzip files are cached by key, since it takes decompressing the whole file to get them. */
  private readonly cache = new Map<string, Fingerprints & { readonly stamp: string }>();

  constructor(private readonly tree: FileTree) {}

  /** The files at `keys` that are input. `keys` must have both names of each pair. */
  async inputsAt(keys: ReadonlySet<string>): Promise<FileStat[]> {
    const { inputs } = this.tree;
    for (const key of keys) this.hidden.delete(key);
    for (const key of keys) {
      const gzip = key.endsWith('.gz') ? inputs.get(key) : undefined;
      const plain = gzip && inputs.get(toggleGz(key));
      const hidden = plain && (await inspectFile(plain, (a) => inspectFile(gzip, (b) => this.keyToHide(key, a, b))));
      if (hidden) this.hidden.add(hidden);
      if (!plain) this.cache.delete(key);
    }
    return [...keys].flatMap((key) => (this.hidden.has(key) ? [] : (inputs.get(key) ?? [])));
  }

  private async keyToHide(gzipKey: string, plain: InputFile, gzip: InputFile): Promise<string | undefined> {
    const a = await plain.peek(0, FINGERPRINT_BYTES);
    const b = await gzip.peek(0, FINGERPRINT_BYTES);
    if (!a.subarray(0, b.length).equals(b.subarray(0, a.length))) return undefined;
    const { trailer, stat } = gzip;
    if (plain.kind === 'plain' && a.length === FINGERPRINT_BYTES && trailer?.length === plain.size % 2 ** 32)
      return trailer.crc === (await crcIn(plain, 0, plain.size)) ? gzipKey : undefined;
    const cached = this.cache.get(gzipKey);
    const fingerprints = cached?.stamp === stat.stamp ? cached : await fingerprintWhole(gzip);
    this.cache.set(gzipKey, { ...fingerprints, stamp: stat.stamp });
    if (await hasFingerprints(plain, fingerprints)) return gzipKey;
    return (await hasFingerprints(gzip, await fingerprintWhole(plain))) ? toggleGz(gzipKey) : undefined;
  }
}
