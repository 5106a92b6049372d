const NONE: ReadonlySet<never> = new Set();

/** A set of values for each key. A key without values takes no memory, and nor does a map that was never used. */
export class MultiMap<Key, Value> {
  private sets: Map<Key, Set<Value>> | undefined;

  /** The values are in the order in which they were added. */
  get(key: Key): ReadonlySet<Value> {
    return this.sets?.get(key) ?? NONE;
  }

  has(key: Key): boolean {
    return this.sets?.has(key) === true;
  }

  /** Returns each key's values. None of these sets is empty. */
  groups(): Iterable<ReadonlySet<Value>> {
    return this.sets?.values() ?? NONE;
  }

  add(key: Key, value: Value): void {
    const values = this.sets?.get(key);
    if (values) values.add(value);
    else (this.sets ??= new Map()).set(key, new Set<Value>().add(value));
  }

  delete(key: Key, value: Value): void {
    const values = this.sets?.get(key);
    if (values?.delete(value) && values.size === 0) this.sets?.delete(key);
  }
}
