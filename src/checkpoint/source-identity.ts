// A source is stored as a list of phrases, such as "the files at readings". They are part of the stored format.

/** Format 1 stored only the first 100 characters of a topic's name, and then this. */
const CUT = '…"';

/** Whether the source of an entry or a commit is the source that has this identity now. */
export function isSameSource(stored: readonly string[], identity: readonly string[]): boolean {
  return stored.some(
    (each) => identity.includes(each) || (each.endsWith(CUT) && identity[0].startsWith(each.slice(0, -CUT.length))),
  );
}

export function wasFileSource(stored: readonly string[]): boolean {
  return stored[0].startsWith('the files');
}
