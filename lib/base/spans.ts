const { MAX_SAFE_INTEGER } = Number;

/**
 * A byte offset that may need all 64 bits. It is a bigint only if it is above 2^53 - 1, so each
 * offset has one form, and `===` works as well as `<`.
 */
export type Offset = number | bigint;

/** Bytes of a file, from `start` up to `end`, which may be Infinity. */
export interface Span<Bound extends Offset = number> {
  readonly start: Bound;
  readonly end: Bound;
}

/** The bytes of a lock. Programs may lock bytes far beyond any that a file can hold. */
export type LockSpan = Span<Offset>;

export const EVERYTHING: Span = { start: 0, end: Infinity };

export function toOffset(value: bigint): Offset {
  return value > MAX_SAFE_INTEGER ? value : Number(value);
}

export function compareOffsets(a: Offset, b: Offset): number {
  return a < b ? -1 : Number(a > b);
}

/** `length` may be Infinity. */
export function spanAt(start: Offset, length: Offset): LockSpan {
  return { start, end: length === Infinity ? Infinity : toOffset(BigInt(start) + BigInt(length)) };
}

export function lengthOf({ start, end }: LockSpan): Offset {
  return end === Infinity ? Infinity : toOffset(BigInt(end) - BigInt(start));
}

/** Whether the span has a bound that a number cannot hold. */
export function isWide({ start, end }: LockSpan): boolean {
  return typeof start === 'bigint' || typeof end === 'bigint';
}

/** The smallest span that covers `span` and has numbers as its bounds. */
export function narrowed({ start, end }: LockSpan): Span {
  return {
    start: typeof start === 'bigint' ? MAX_SAFE_INTEGER : start,
    end: typeof end === 'bigint' ? Infinity : end,
  };
}

export function overlap(a: LockSpan, b: LockSpan): boolean {
  return a.start < b.end && b.start < a.end && a.start < a.end && b.start < b.end;
}

export function contains(outer: LockSpan, inner: LockSpan): boolean {
  return outer.start <= inner.start && inner.end <= outer.end;
}

/** What is left of `span` outside `cut`: nothing, one piece or two. */
export function without<T extends LockSpan>(span: T, cut: Span<T['start']>): T[] {
  if (!overlap(span, cut)) return [span];
  const pieces: T[] = [];
  if (span.start < cut.start) pieces.push({ ...span, end: cut.start });
  if (cut.end < span.end) pieces.push({ ...span, start: cut.end });
  return pieces;
}

/** What is left of `spans` outside `cut`. */
export function cutOut<T extends LockSpan>(spans: readonly T[], cut: Span<T['start']>): T[] {
  return spans.flatMap((span) => without(span, cut));
}

/** The pieces of `span` that none of `cover` reaches. */
export function uncovered<Bound extends Offset>(
  span: Span<Bound>,
  cover: readonly Span<Bound>[],
): Span<Bound>[] {
  const cuts = cover.filter((cut) => overlap(span, cut));
  const pieces: Span<Bound>[] = [];
  let { start } = span;
  for (const cut of cuts.sort((a, b) => compareOffsets(a.start, b.start))) {
    if (start < cut.start) pieces.push({ start, end: cut.start });
    if (start < cut.end) start = cut.end;
  }
  if (start < span.end) pieces.push({ start, end: span.end });
  return pieces;
}

/** Adds `span`, joined with those that it touches and that `mayJoin`. */
export function joined<T extends LockSpan>(
  spans: readonly T[],
  span: T,
  mayJoin: (other: T) => boolean = () => true,
): T[] {
  let { start, end } = span;
  const others = spans.filter((other) => {
    if (other.end < span.start || span.end < other.start || !mayJoin(other)) return true;
    if (other.start < start) start = other.start;
    if (other.end > end) end = other.end;
    return false;
  });
  others.push({ ...span, start, end });
  return others;
}

export function bytesIn(parts: readonly { length: number }[]): number {
  return parts.reduce((sum, { length }) => sum + length, 0);
}
