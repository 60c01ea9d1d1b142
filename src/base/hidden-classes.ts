const kept: object[] = [];

/**
 * Keeps an instance of a class that hot loops use. When the last instance dies, as it does between batches, V8 drops
 * the hidden class and all code that was optimised for it.
 */
export function keepHiddenClass(instance: object): void {
  kept.push(instance);
}
