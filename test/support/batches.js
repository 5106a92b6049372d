// What the batch tests have in common.

/** A latency window that `soon` does not sit out. */
export const LONG = { latencyMs: 60_000 };

/** An entry of a batch, with one range and one buffer. */
export function entry(file, op, buffer, position, more) {
  return { file, op, ranges: [{ position, length: buffer.length }], buffers: [buffer], ...more };
}

/** One entry for each `size` bytes of `buffer`, which stands for the start of the file. */
export function entriesOver(file, op, buffer, size) {
  return Array.from({ length: buffer.length / size }, (_, tag) =>
    entry(file, op, buffer.subarray(tag * size, (tag + 1) * size), tag * size, { tag }),
  );
}

/** Gives what `promise` does, but fails rather than wait for a LONG window to end. */
export function soon(promise) {
  let timer;
  const late = new Promise((_, reject) => {
    timer = setTimeout(reject, LONG.latencyMs / 2, new Error('it still waits'));
  });
  return Promise.race([promise, late]).finally(() => clearTimeout(timer));
}

/** For each request, the bytes that it moved or the code of its error. */
export function outcomes(requests) {
  return soon(Promise.all(requests.map((request) => request.wait().catch(({ code }) => code))));
}

/** Settles when the server has what was submitted before. The back channel must be open. */
export async function arrived(client) {
  await null;
  await client.stat('/');
}

/** A client opens its back channel for its first batch. `file` must be readable. */
export async function openBackChannel(client, file) {
  await client.submitBatch([entry(file, 'read', Buffer.alloc(1), 0)])[0].wait();
}
