/** Bytes of a file, from `start` up to `end`, which may be Infinity. */
export interface Span {
  readonly start: number;
  readonly end: number;
}

export const EVERYTHING: Span = { start: 0, end: Infinity };

export function overlap(a: Span, b: Span): boolean {
  return Math.max(a.start, b.start) < Math.min(a.end, b.end);
}

export function contains(outer: Span, inner: Span): boolean {
  return outer.start <= inner.start && inner.end <= outer.end;
}

/** What is left of `span` outside `cut`: nothing, one piece or two. */
export function without<T extends Span>(span: T, cut: Span): T[] {
  if (!overlap(span, cut)) return [span];
  const pieces: T[] = [];
  if (span.start < cut.start) pieces.push({ ...span, end: cut.start });
  if (cut.end < span.end) pieces.push({ ...span, start: cut.end });
  return pieces;
}

/** What is left of `spans` outside `cut`. */
export function cutOut<T extends Span>(spans: readonly T[], cut: Span): T[] {
  return spans.flatMap((span) => without(span, cut));
}

/** The pieces of `span` that none of `cover` reaches. */
export function uncovered(span: Span, cover: readonly Span[]): Span[] {
  return cover.reduce<Span[]>(
    (left, cut) => (overlap(span, cut) ? cutOut(left, cut) : left),
    span.start < span.end ? [span] : [],
  );
}

/** Adds `span`, joined with those that it touches and that `mayJoin`. */
export function joined<T extends Span>(
  spans: readonly T[],
  span: T,
  mayJoin: (other: T) => boolean = () => true,
): T[] {
  let { start, end } = span;
  const others = spans.filter((other) => {
    if (other.end < span.start || span.end < other.start || !mayJoin(other)) return true;
    start = Math.min(start, other.start);
    end = Math.max(end, other.end);
    return false;
  });
  others.push({ ...span, start, end });
  return others;
}

export function bytesIn(parts: readonly { length: number }[]): number {
  return parts.reduce((sum, { length }) => sum + length, 0);
}
