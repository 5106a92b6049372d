// Files on a DAFS server, named by their URLs.
import { connect } from 'dafs-native';

import { readAhead } from './read-ahead.js';
import { settle } from './settle.js';
import { WriteBehind } from './write-behind.js';

/** @import { Stats } from 'node:fs' */
/** @import { Client, ConnectOptions } from 'dafs-native' */
/** @import { Input, Output } from './storage.js' */

// 2 MiB for both directions. RDMA pins registered memory, and the usual limit on that is 8 MiB.
const BUFFER_BYTES = 256 * 1024;
const BUFFERS_EACH_WAY = 4;

// Not `new URL()`: that drops tabs, newlines and trailing spaces, and so would name another file.
const SERVER = /^dafs(\+\w+)?:\/\/[^/]*/i;

/**
 * @param {string} name
 * @returns {string | undefined} The server's URL, unless the name is a local path.
 */
export function serverOf(name) {
  return SERVER.exec(name)?.[0];
}

/**
 * @param {string} url
 * @returns {Buffer} An escape stands for one byte, so the path need not be UTF-8.
 */
function pathOf(url) {
  const escaped = Buffer.from(url.replace(SERVER, '') || '/').toString('latin1');
  const path = escaped.replace(/%([\da-f]{2})/gi, (_, hex) =>
    String.fromCharCode(parseInt(hex, 16)),
  );
  return Buffer.from(path, 'latin1');
}

/** A `Storage` whose buffers serve one input and one output at a time. */
export class RemoteStorage {
  isLost = false;
  #client;
  #readBuffers;
  #writeBuffers;

  /**
   * @param {string} server
   * @param {ConnectOptions} options
   * @returns {Promise<RemoteStorage>}
   */
  static async connect(server, options) {
    // Or else each step of cleaning up would wait as long again.
    const client = await connect(server, { ...options, endOnTimeout: true });
    try {
      return new RemoteStorage(server, client);
    } catch (error) {
      await client.close();
      throw error;
    }
  }

  /**
   * @param {string} server
   * @param {Client} client
   */
  constructor(server, client) {
    const allocate = () =>
      Array.from({ length: BUFFERS_EACH_WAY }, () => client.allocate(BUFFER_BYTES));
    this.server = server;
    this.#client = client.on('disconnect', () => (this.isLost = true));
    this.#readBuffers = allocate();
    this.#writeBuffers = allocate();
  }

  /**
   * @param {string} url
   * @returns {Promise<Stats>}
   */
  stat(url) {
    return this.#client.stat(pathOf(url));
  }

  /**
   * @param {string} url
   * @param {number} flags
   * @returns {Promise<Input>}
   */
  async open(url, flags) {
    const file = await this.#client.open(pathOf(url), flags);
    return {
      read: () => readAhead(file, this.#readBuffers),
      stat: () => file.stat(),
      close: () => file.close(),
    };
  }

  /**
   * @param {string} url
   * @param {number} flags
   * @param {Stats} like
   * @returns {Promise<Output>}
   */
  async create(url, flags, like) {
    const path = pathOf(url);
    const directory = path.subarray(0, path.lastIndexOf('/') + 1);
    const file = await this.#client.open(path, flags, 0o600);
    const writer = new WriteBehind(file, this.#writeBuffers);
    return {
      write: (chunk) => writer.write(chunk),
      commit: async () => {
        await writer.end();
        await settle(file, like, () => this.#client.open(directory));
      },
      close: () => file.close(),
    };
  }

  /**
   * @param {string} url
   * @returns {Promise<void>}
   */
  remove(url) {
    return this.#client.unlink(pathOf(url));
  }

  /** @returns {Promise<void>} */
  close() {
    return this.#client.close();
  }
}
