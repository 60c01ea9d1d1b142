import { countByte } from '../../base/bytes.js';
import { QUOTE, SPACE } from '../constants.js';

const SAMPLE_BYTES = 1024;
const MAX_NAMES = 12;
const MAX_NEEDLE = 8;

/** The end of a name in its usual letter cases: the one that a sample of the text makes the cheapest to search for. */
export function rarestEnding(names: readonly string[], text: Buffer): string[] {
  const sample = Buffer.from(text.toString('latin1', 0, SAMPLE_BYTES).toLowerCase(), 'latin1');
  // Only ASCII has the same bytes in every encoding.
  const ascii = names.slice(0, MAX_NAMES).flatMap((name) => /[!-~]+$/.exec(name.slice(-MAX_NEEDLE)) ?? []);
  const endings = ascii.flatMap((name) => [...name.slice(1)].map((_, i) => name.slice(i)));
  const costs = endings.map((ending) => countByte(sample, ending.toLowerCase().charCodeAt(0), 0, sample.length));
  const best = endings[costs.indexOf(Math.min(...costs))] ?? ascii[0] ?? names[0];
  if (best === undefined) return [];
  const lower = best.toLowerCase();
  return [best, lower, best.toUpperCase(), lower[0].toUpperCase() + lower.slice(1)];
}

/** Finds the fields that end like a name. The search is native, so that a file of one table pays next to nothing. */
export class HeaderSearch {
  private readonly needles: readonly Buffer[];
  /** Where each needle was last found. */
  private readonly places: number[];

  constructor(
    private readonly text: Buffer,
    private readonly delimiter: number,
    endings: readonly string[],
  ) {
    this.needles = [...new Set(endings)].map((ending) => Buffer.from(ending));
    this.places = this.needles.map(() => -1);
  }

  /** For rising places. Infinity if there is none. */
  next(from: number): number {
    const { places } = this;
    for (let i = 0; i < places.length; i++) if (places[i] < from) places[i] = this.find(this.needles[i], from);
    return Math.min(...places);
  }

  private find(needle: Buffer, from: number): number {
    const { text, delimiter } = this;
    for (let at = text.indexOf(needle, from); at >= 0; at = text.indexOf(needle, at + 1)) {
      const after = text[at + needle.length] ?? SPACE;
      if (after <= SPACE || after === delimiter || after === QUOTE) return at;
    }
    return Number.POSITIVE_INFINITY;
  }
}
