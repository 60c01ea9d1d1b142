/** Maps rising places in a text to the same places in another encoding of it. Both have the same ASCII, in order. */
export function placesIn(to: Uint8Array, from: Uint8Array): (place: number) => number {
  let at = 0;
  let mapped = 0;
  return (place) => {
    if (place >= from.length) return to.length;
    for (; at < place; at++) {
      if (from[at] < 0x80) mapped++;
      else if (!(from[at - 1] > 0x7f)) while (to[mapped] > 0x7f) mapped++;
    }
    return mapped;
  };
}

/** Steps over a byte-order mark. Files that were joined have them at the start of later lines too. */
export function skipMark(data: Uint8Array, at: number): number {
  return data[at] === 0xef && data[at + 1] === 0xbb && data[at + 2] === 0xbf ? at + 3 : at;
}
