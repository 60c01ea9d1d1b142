import type { FileTree } from './file-tree.js';
import { type InputFile, unlessDamaged } from './input-file.js';
import type { Listed } from './listing.js';
import { continues, type FilePosition, markAt, PRINT_BYTES, printOf } from './position.js';
import { crcIn, scanText } from './row-digest.js';

/** The ends of a file's text, by which another file is seen to start with all of it. */
type Ends = Pick<FilePosition, 'head' | 'mark'>;

/** `a.csv.gz` for `a.csv`, and the other way round. */
export function twinOf(path: string): string {
  return path.endsWith('.gz') ? path.slice(0, -3) : `${path}.gz`;
}

async function endsOf(file: InputFile): Promise<Ends> {
  const head = await file.peek(0, PRINT_BYTES);
  if (file.isUnpacked) return { head: printOf(head, head.length), mark: await markAt(file, file.size) };
  const { length, last } = await scanText(file, 0);
  return { head: printOf(head, head.length), mark: printOf(last, length) };
}

/**
 * While a file is packed or unpacked, and after `gzip -k`, it is there under two names. If one of the two starts with
 * all of the other, only the longer is input, or at the same length the plain one.
 */
export class Twins {
  private readonly hidden = new Set<string>();
  /** By the key of a packed file, since finding its ends means unpacking it. */
  private readonly ends = new Map<string, { readonly stamp: string; readonly ends: Ends }>();

  constructor(private readonly tree: FileTree) {}

  isHidden(key: string): boolean {
    return this.hidden.has(key);
  }

  /** The files at `keys` that are input. The keys have to include their twins. */
  async inputsAt(keys: ReadonlySet<string>): Promise<Listed[]> {
    const { inputs } = this.tree;
    for (const key of keys) this.hidden.delete(key);
    for (const key of keys) {
      const packed = key.endsWith('.gz') ? inputs.get(key) : undefined;
      const plain = packed && inputs.get(twinOf(key));
      const shorter = plain && (await this.shorterOf(key, packed, plain));
      if (shorter) this.hidden.add(shorter === packed ? key : twinOf(key));
      if (!plain) this.ends.delete(key);
    }
    return [...keys].flatMap((key) => (this.hidden.has(key) ? [] : (inputs.get(key) ?? [])));
  }

  private shorterOf(key: string, packed: Listed, plain: Listed): Promise<Listed | undefined> {
    return unlessDamaged(plain, (text) =>
      unlessDamaged(packed, async (gzip) => {
        const a = await text.peek(0, PRINT_BYTES);
        const b = await gzip.peek(0, PRINT_BYTES);
        if (!a.subarray(0, b.length).equals(b.subarray(0, a.length))) return undefined;
        const { trailer } = gzip;
        if (text.kind === 'plain' && a.length === PRINT_BYTES && trailer?.length === text.size % 2 ** 32)
          return trailer.crc === (await crcIn(text, 0, text.size)) ? packed : undefined;
        const known = this.ends.get(key);
        const ends = known?.stamp === gzip.listed.stamp ? known.ends : await endsOf(gzip);
        this.ends.set(key, { stamp: gzip.listed.stamp, ends });
        if (await continues(text, ends)) return packed;
        return (await continues(gzip, await endsOf(text))) ? plain : undefined;
      }),
    );
  }
}
