// Loads records of one size from anywhere in a file, in batches, as a training job does.

/** @import { Client, DafsFile } from 'dafs-native' */

/**
 * Gives each batch when it has arrived, while the next ones are on their way. Its `data` has the
 * records one after the other, and is valid until the loop goes on.
 * @param {Client} client
 * @param {DafsFile} file
 * @param {number[]} order The numbers of the records.
 * @param {{ recordBytes: number, batchRecords: number, ahead?: number }} shape
 * @returns {AsyncGenerator<{ records: number[], data: Buffer }>}
 */
export async function* loadBatches(client, file, order, { recordBytes, batchRecords, ahead = 4 }) {
  /** @type {import('dafs-native').CompletionGroup<{ records: number[], buffer: Buffer }, readonly Buffer[]>} */
  const group = client.createCompletionGroup();
  const buffers = Array.from({ length: ahead }, () => client.allocate(batchRecords * recordBytes));
  let submitted = 0;

  /** @type {(buffer: Buffer) => void} */
  const refill = (buffer) => {
    const records = order.slice(submitted, (submitted += batchRecords));
    if (records.length === 0) return;
    // One request gathers all of the batch's ranges into one buffer.
    const ranges = records.map((number) => ({
      position: number * recordBytes,
      length: recordBytes,
    }));
    const into = [buffer.subarray(0, records.length * recordBytes)];
    client.submitBatch([{ file, op: 'read', ranges, buffers: into, tag: { records, buffer } }], {
      group,
    });
  };

  try {
    buffers.forEach(refill);
    while (group.pending > 0) {
      for (const {
        error,
        bytes,
        tag: { records, buffer },
      } of await group.wait()) {
        if (error) throw error;
        if (bytes < records.length * recordBytes)
          throw new Error('a record lies past the end of the file');
        yield { records, data: buffer.subarray(0, bytes) };
        refill(buffer);
      }
    }
  } finally {
    await group.close(); // until then the server may be writing to them
    for (const buffer of buffers) client.free(buffer);
  }
}
