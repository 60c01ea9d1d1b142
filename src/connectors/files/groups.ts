/** Several values for each key. Most keys have one, which is kept without a set around it. */
export class Groups<Value> {
  private readonly members = new Map<string, Value | Set<Value>>();

  get(key: string): Value[] {
    const held = this.members.get(key);
    return held instanceof Set ? [...held] : held === undefined ? [] : [held];
  }

  has(key: string): boolean {
    return this.members.has(key);
  }

  keys(): Iterable<string> {
    return this.members.keys();
  }

  add(key: string, value: Value): void {
    const held = this.members.get(key);
    if (held instanceof Set) held.add(value);
    else this.members.set(key, held === undefined ? value : new Set([held, value]));
  }

  delete(key: string, value: Value): void {
    const held = this.members.get(key);
    if (held === value || (held instanceof Set && held.delete(value) && held.size === 0)) this.members.delete(key);
  }
}
