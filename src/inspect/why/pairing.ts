// A user's function makes its rows anew, so only their values tell which input rows it has passed on.
import { type ColumnBatch, columnNamed, type Field, type RowOrigin } from '../../columns/batch.js';
import { jsonLine } from '../../formats/json/write.js';

export interface Offer {
  readonly origin: RowOrigin | undefined;
  /** The likeliest first. */
  readonly signatures: readonly string[];
}

interface Waiting extends Offer {
  readonly turn: number;
  isTaken: boolean;
}

type Signer = (batch: ColumnBatch) => (row: number) => string[];

/** Rows are alike in all the columns that both sides have, or failing that in key and time. Undefined if those are only the key. */
export function signerFor(
  input: readonly Field[],
  output: readonly Field[],
  key: readonly string[],
  time: string | undefined,
): Signer | undefined {
  const shared = input.filter(({ name, type }) => output.some((field) => field.name === name && field.type === type));
  if (shared.every(({ name }) => key.includes(name))) return undefined;
  const when = time ?? shared.find(({ type }) => type === 'timestamp')?.name;
  const byTime = shared.filter(({ name }) => name === when || key.includes(name));
  const tiers = byTime.some(({ name }) => name === when) && byTime.length < shared.length ? [shared, byTime] : [shared];
  return (batch) => {
    const lines = tiers.map((fields) =>
      jsonLine({ ...batch, fields, columns: fields.map(({ name }) => columnNamed(batch, name)) }),
    );
    return (row) => lines.map((lineOf) => lineOf(row));
  };
}

/** Input rows that wait for an output row like them. */
export class Pairing {
  private readonly all: Waiting[] = [];
  private readonly bySignature = new Map<string, Waiting[]>();
  private cursor = 0;

  get size(): number {
    return this.all.length;
  }

  get untaken(): Offer[] {
    return this.all.filter(({ isTaken }) => !isTaken);
  }

  /** The rows that are offered from now on are the first choice. */
  beginCall(): void {
    this.cursor = this.all.length;
  }

  offer({ origin, signatures }: Offer): void {
    const waiting = { origin, signatures, turn: this.all.length, isTaken: false };
    this.all.push(waiting);
    for (const signature of signatures)
      this.bySignature.get(signature)?.push(waiting) ?? this.bySignature.set(signature, [waiting]);
  }

  /** Of rows that are alike, the next after the one that was taken last, or else the nearest before it. */
  take(signatures: readonly string[]): Offer | undefined {
    for (const signature of signatures) {
      const alike = this.bySignature.get(signature) ?? [];
      while (alike.at(-1)?.isTaken) alike.pop();
      let next = 0;
      for (let end = alike.length; next < end; ) {
        const middle = (next + end) >>> 1;
        if (alike[middle].turn < this.cursor) next = middle + 1;
        else end = middle;
      }
      const found = alike[next] ?? alike.at(-1);
      if (!found) continue;
      found.isTaken = true;
      this.cursor = Math.max(this.cursor, found.turn + 1);
      return found;
    }
    return undefined;
  }
}

/** The places of what `mapBatch` returned: by likeness, or by position where it gave a row for each. */
export function withOriginsOf(input: ColumnBatch, output: ColumnBatch, time: string | undefined): ColumnBatch {
  const signer = signerFor(input.fields, output.fields, [], time);
  const pairing = new Pairing();
  const signIn = signer?.(input);
  const signOut = signer?.(output);
  for (let row = 0; signIn && row < input.length; row++)
    pairing.offer({ origin: input.originOf?.(row), signatures: signIn(row) });
  const origins = Array.from({ length: output.length }, (_, row) => signOut && pairing.take(signOut(row))?.origin);
  const isByPosition = input.length === output.length && origins.includes(undefined);
  return { ...output, originOf: isByPosition ? input.originOf : (row) => origins[row] };
}
