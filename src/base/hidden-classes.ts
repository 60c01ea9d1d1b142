const kept: object[] = [];

/**
 * Keeps a small instance of a class that hot loops use. When the last instance dies, as it does between batches, V8
 * forgets the class's shape and throws away all code that was compiled for it.
 */
export function keepHiddenClass(instance: object): void {
  kept.push(instance);
}
