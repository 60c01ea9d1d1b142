// What the server tells the page of one key. It imports nothing of Node's, since the browser's compiler reads it too.

import type { Fate } from '../why/fates.js';

export interface Point {
  /** Its number among the key's rows, from 1. */
  readonly row: number;
  readonly time: number | null;
  readonly fate: Fate;
  /** One for each of the story's `columns`. */
  readonly values: readonly (number | null)[];
}

export interface ListedRow {
  readonly batchId: number;
  readonly place: string | null;
  readonly fate: Fate;
  readonly detail: string;
  readonly text: string;
}

export interface ListedCall {
  readonly batchId: number;
  readonly timer: number | null;
  readonly rowsIn: number;
  readonly rowsOut: number;
  readonly before: string;
  readonly after: string;
}

export interface KeyStory {
  /** Of all the key's rows, also those that are left out below. */
  readonly fates: Readonly<Record<Fate, number>>;
  /** The numeric ones, the most telling first. */
  readonly columns: readonly string[];
  readonly points: readonly Point[];
  /** In input order, as are the calls. */
  readonly rows: readonly ListedRow[];
  readonly calls: readonly ListedCall[];
  readonly notices: readonly string[];
}

export type SearchResult = KeyStory | { readonly error: string };
