/** Several values for each key. Most keys have one, which is kept without a set around it. */
export class MultiMap<Value> {
  private readonly entries = new Map<string, Value | Set<Value>>();

  get(key: string): Value[] {
    const entry = this.entries.get(key);
    return entry instanceof Set ? [...entry] : entry === undefined ? [] : [entry];
  }

  has(key: string): boolean {
    return this.entries.has(key);
  }

  keys(): Iterable<string> {
    return this.entries.keys();
  }

  add(key: string, value: Value): void {
    const entry = this.entries.get(key);
    if (entry instanceof Set) entry.add(value);
    else this.entries.set(key, entry === undefined ? value : new Set([entry, value]));
  }

  delete(key: string, value: Value): void {
    const entry = this.entries.get(key);
    if (entry === value || (entry instanceof Set && entry.delete(value) && entry.size === 0)) this.entries.delete(key);
  }
}
