import type { Cache } from '../contracts/storage.js';

/** The disk store's cache on the simulated machine. Each commit goes through `call`, which may fail it. */
export function volatileCache(pages: Map<number, Uint8Array>, call: (effect: () => void) => Promise<void>): Cache {
  const changes: (() => void)[] = [];
  return {
    pendingBytes: 0,
    read(page, into) {
      const bytes = pages.get(page);
      into.length = 0;
      if (bytes) into.bytes(bytes);
      return bytes !== undefined;
    },
    write(page, bytes) {
      const copy = Uint8Array.from(bytes);
      changes.push(() => pages.set(page, copy));
    },
    remove(from, to) {
      changes.unshift(() => {
        for (const page of pages.keys()) if (page >= from && page < to) pages.delete(page);
      });
    },
    commit: () =>
      call(() => {
        for (const change of changes.splice(0)) change();
      }),
    damaged: () => new Error('The cache has lost a page.'),
    close: async () => undefined,
  };
}
