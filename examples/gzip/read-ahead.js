/** @import { DafsFile } from 'dafs-native' */

/**
 * Reads a file from its start. While the caller works on one buffer, the server fills the others.
 * A chunk is valid until the next is asked for. Closing the file waits for the reads left over.
 * @param {DafsFile} file
 * @param {Buffer[]} buffers From `client.allocate()`.
 * @returns {AsyncGenerator<Buffer>}
 */
export async function* readAhead(file, buffers) {
  let position = 0;
  /** @param {Buffer} buffer */
  const submit = (buffer) => {
    const request = file.submitRead(buffer, position);
    position += buffer.length;
    return request;
  };

  const requests = buffers.map(submit);
  for (let oldest = requests.shift(); oldest; oldest = requests.shift()) {
    const { buffer } = oldest;
    const bytes = await oldest.wait();
    if (bytes > 0) yield buffer.subarray(0, bytes);
    if (bytes < buffer.length) return; // a read is short only at the end of the file
    requests.push(submit(buffer));
  }
}
