/**
 * Runs `work` on each item, `most` at a time. After a failure it starts no more, and it rejects only
 * when none is running.
 */
export async function concurrently<T>(
  items: Iterable<T> | AsyncIterable<T>,
  most: number,
  work: (item: T, lane: number) => Promise<void>,
): Promise<void> {
  const iterator =
    Symbol.asyncIterator in items ? items[Symbol.asyncIterator]() : items[Symbol.iterator]();
  const failures: unknown[] = [];
  const runLane = async (lane: number): Promise<void> => {
    try {
      while (failures.length === 0) {
        const next = await iterator.next();
        if (next.done) return;
        await work(next.value, lane);
      }
    } catch (error) {
      failures.push(error);
    }
  };
  await Promise.all(Array.from({ length: most }, (_, lane) => runLane(lane)));
  if (failures.length > 0) throw failures[0];
}
