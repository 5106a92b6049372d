import { type ByteString } from '../../base/byte-string.js';
import { FIRST_COOKIE } from '../store.js';

interface Slot<T> {
  readonly name: ByteString;
  readonly cookie: number;
  /** Undefined once the entry has been removed. */
  value: T | undefined;
}

/** The entries of a directory. Each keeps its cookie, so a listing goes on right after any change. */
export class Entries<T> {
  private readonly byName = new Map<ByteString, Slot<T>>();
  private byCookie: Slot<T>[] = [];
  private nextCookie = FIRST_COOKIE;

  get size(): number {
    return this.byName.size;
  }

  get(name: ByteString): T | undefined {
    return this.byName.get(name)?.value;
  }

  /** A name that is there already keeps its place. */
  set(name: ByteString, value: T): void {
    const slot = this.byName.get(name) ?? { name, cookie: this.nextCookie++, value };
    slot.value = value;
    if (this.byName.has(name)) return;
    this.byName.set(name, slot);
    this.byCookie.push(slot);
  }

  delete(name: ByteString): void {
    const slot = this.byName.get(name);
    if (!slot) return;
    slot.value = undefined;
    this.byName.delete(name);
    if (this.byCookie.length > 2 * this.byName.size) this.byCookie = [...this.byName.values()];
  }

  *after(cookie: number): Generator<{ name: ByteString; cookie: number; value: T }> {
    let [low, high] = [0, this.byCookie.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((this.byCookie[middle] as Slot<T>).cookie <= cookie) low = middle + 1;
      else high = middle;
    }
    for (let slot = this.byCookie[low]; slot; slot = this.byCookie[++low]) {
      if (slot.value !== undefined)
        yield { name: slot.name, cookie: slot.cookie, value: slot.value };
    }
  }
}
