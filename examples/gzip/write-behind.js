/** @import { DafsFile, IoRequest } from 'dafs-native' */

/** Writes a file from its start. While the caller fills one buffer, the server drains the others. */
export class WriteBehind {
  #file;
  #unused;
  /** @type {IoRequest<undefined>[]} The oldest first. */
  #requests = [];
  /** @type {Buffer | undefined} */
  #filling;
  #filledBytes = 0;
  #position = 0;

  /**
   * @param {DafsFile} file
   * @param {Buffer[]} buffers From `client.allocate()`.
   */
  constructor(file, buffers) {
    this.#file = file;
    this.#unused = [...buffers];
  }

  /**
   * Waits only if every buffer is in flight.
   * @param {Buffer} chunk
   * @returns {Promise<void>}
   */
  async write(chunk) {
    for (let offset = 0; offset < chunk.length;) {
      const buffer = (this.#filling ??= this.#unused.pop() ?? (await this.#reclaim()));
      const copiedBytes = chunk.copy(buffer, this.#filledBytes, offset);
      offset += copiedBytes;
      this.#filledBytes += copiedBytes;
      if (this.#filledBytes === buffer.length) this.#submit(buffer);
    }
  }

  /**
   * Writes what is left, and waits for every write.
   * @returns {Promise<void>}
   */
  async end() {
    if (this.#filling) this.#submit(this.#filling.subarray(0, this.#filledBytes));
    while (this.#requests.length > 0) await this.#reclaim();
  }

  /** @param {Buffer} data */
  #submit(data) {
    this.#requests.push(this.#file.submitWrite(data, this.#position));
    this.#position += data.length;
    this.#filling = undefined;
    this.#filledBytes = 0;
  }

  /** @returns {Promise<Buffer>} The buffer of the oldest write, once that is done. */
  async #reclaim() {
    const oldest = /** @type {IoRequest<undefined>} */ (this.#requests.shift());
    await oldest.wait();
    return oldest.buffer;
  }
}
