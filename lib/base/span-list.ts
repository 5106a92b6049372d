import { type LockSpan } from './spans.js';

/** Spans that do not overlap, in order, so that finding a few among thousands is quick. */
export class SpanList<T extends LockSpan> {
  private readonly spans: T[] = [];

  /** It changes with the list. */
  get all(): readonly T[] {
    return this.spans;
  }

  /** Those that overlap `span` or touch it. */
  near({ start, end }: LockSpan): T[] {
    const first = this.countWhile((each) => each.end < start);
    return this.spans.slice(
      first,
      this.countWhile((each) => each.start <= end),
    );
  }

  add(span: T): void {
    this.spans.splice(this.placeOf(span), 0, span);
  }

  /** It must be in the list. */
  delete(span: T): void {
    this.spans.splice(this.placeOf(span), 1);
  }

  clear(): void {
    this.spans.length = 0;
  }

  private placeOf({ start }: LockSpan): number {
    return this.countWhile((each) => each.start < start);
  }

  private countWhile(holds: (span: T) => boolean): number {
    let [low, high] = [0, this.spans.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (holds(this.spans[middle] as T)) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
