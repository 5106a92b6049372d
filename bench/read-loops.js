// The paper's two benchmarks: a blocking read, and many reads in flight.
import { checkBlock, randomPosition } from './data-file.js';

/** @import { Client, DafsFile } from 'dafs-native' */
/** @import { Meter } from './meter.js' */

/**
 * @param {{ read(buffer: Buffer, offset: number, length: number, position: number): Promise<unknown> }} file
 * @param {Buffer} buffer
 * @param {Meter} meter
 * @returns {Promise<void>}
 */
export async function readOneAtATime(file, buffer, meter) {
  while (meter.running) {
    const position = randomPosition(buffer.length);
    const startedAt = meter.begin();
    await file.read(buffer, 0, buffer.length, position);
    checkBlock(buffer, position);
    meter.finish(startedAt);
  }
}

/**
 * Keeps one read in flight for each buffer.
 * @param {Client} client
 * @param {DafsFile} file
 * @param {Buffer[]} buffers
 * @param {Meter} meter
 * @returns {Promise<void>}
 */
export async function readThroughGroup(client, file, buffers, meter) {
  /** @type {import('dafs-native').CompletionGroup<number>} */
  const group = client.createCompletionGroup();
  /** @param {Buffer} buffer */
  const submit = (buffer) =>
    file.submitRead(buffer, randomPosition(buffer.length), { group, tag: meter.begin() });
  buffers.forEach(submit);
  while (group.pending > 0) {
    for (const { error, buffer, position, tag } of await group.wait()) {
      if (error) throw error;
      checkBlock(buffer, position);
      meter.finish(tag);
      if (meter.running) submit(buffer);
    }
  }
}
