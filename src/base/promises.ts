/** Like Promise.all, but nothing is still writing when it fails. */
export async function allSettledOrThrow<T extends readonly unknown[] | []>(
  work: T,
): Promise<{ -readonly [I in keyof T]: Awaited<T[I]> }> {
  await Promise.allSettled(work);
  return Promise.all(work);
}

const AT_ONCE = 8;

/** Visits a few items at a time, so that their waits for the disk overlap. */
export async function forEachConcurrently<T>(items: readonly T[], visit: (item: T) => Promise<void>): Promise<void> {
  for (let at = 0; at < items.length; at += AT_ONCE)
    await allSettledOrThrow(items.slice(at, at + AT_ONCE).map((item) => visit(item)));
}
