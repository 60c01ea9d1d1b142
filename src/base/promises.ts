/** Like Promise.all, but waits for every promise before it throws, so that nothing is still writing. */
export async function allSettledOrThrow<T extends readonly unknown[] | []>(
  work: T,
): Promise<{ -readonly [I in keyof T]: Awaited<T[I]> }> {
  await Promise.allSettled(work);
  return Promise.all(work);
}

const CONCURRENCY = 8;

/** Visits a few items at a time, so that their waits for the disk overlap. */
export async function forEachConcurrently<T>(items: readonly T[], visit: (item: T) => Promise<void>): Promise<void> {
  for (let at = 0; at < items.length; at += CONCURRENCY)
    await allSettledOrThrow(items.slice(at, at + CONCURRENCY).map((item) => visit(item)));
}
