/** A queue whose `shift` takes constant time however long it is, unlike an array's. */
export class Fifo<T> {
  private items: (T | undefined)[] = new Array<T | undefined>(16).fill(undefined);
  private head = 0;
  private size = 0;

  get length(): number {
    return this.size;
  }

  push(item: T): void {
    if (this.size === this.items.length) this.grow();
    this.items[(this.head + this.size++) & (this.items.length - 1)] = item;
  }

  peek(): T | undefined {
    return this.items[this.head];
  }

  shift(): T | undefined {
    if (this.size === 0) return undefined;
    const item = this.items[this.head];
    this.items[this.head] = undefined;
    this.head = (this.head + 1) & (this.items.length - 1);
    this.size--;
    return item;
  }

  /** Takes out the items that match, and keeps the order of the rest. */
  extract(matches: (item: T) => boolean): T[] {
    const extracted: T[] = [];
    for (let left = this.size; left > 0; left--) {
      const item = this.shift() as T;
      if (matches(item)) extracted.push(item);
      else this.push(item);
    }
    return extracted;
  }

  private grow(): void {
    const room = new Array<T | undefined>(this.size).fill(undefined);
    this.items = this.items.slice(this.head).concat(this.items.slice(0, this.head), room);
    this.head = 0;
  }
}
