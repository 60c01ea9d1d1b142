import { fenced } from '../base/errors.js';
import type { Json } from '../base/json.js';
import type { SessionStore } from '../contracts/source.js';
import type { Storage } from '../contracts/storage.js';
import { listDurably } from '../storage/storage.js';
import { readDocument, writeDocument } from './documents.js';
import { MAIN_ID } from './records.js';

/**
 * Keeps a source's session as numbered documents, of which the newest counts. Each is written only if absent, and before
 * the older ones go. So a crash leaves the old or the new one, and of two owners the one that writes second is fenced.
 */
export function sessionStoreOf(storage: Storage, sourceId: string): SessionStore {
  const folder = `sessions/${sourceId === MAIN_ID ? 'main' : sourceId}`;
  const newest = async (): Promise<number> =>
    Math.max(0, ...(await listDurably(storage, folder)).filter((name) => /^\d+$/.test(name)).map(Number));
  const takenOver = (): Error => fenced(`${storage.locate(folder)} has a session that this process did not start`);
  let current = 0;
  return {
    async read() {
      current = await newest();
      if (current === 0) return undefined;
      const document = await readDocument<{ session: Json }>(storage, `${folder}/${current}`);
      if (!document) throw takenOver();
      return document.session;
    },
    async write(session) {
      await writeDocument(storage, `${folder}/${++current}`, { session });
      // A later owner may have written this number and deleted it again.
      if ((await newest()) > current) throw takenOver();
      await storage.sweep(folder, (name) => Number(name) < current);
    },
  };
}
