// What gzip needs of a place that holds files, and which place a name belongs to.
import { localStorage } from './local-storage.js';
import { RemoteStorage, serverOf } from './remote-storage.js';

/** @import { Stats } from 'node:fs' */
/** @import { ConnectOptions } from 'dafs-native' */

/** @typedef {AsyncIterable<Buffer>} Chunks Each is valid until the next is asked for. */

/**
 * @typedef {object} Input
 * @property {() => Chunks} read From the start of the file.
 * @property {() => Promise<Stats>} stat
 * @property {() => Promise<void>} close
 */

/**
 * @typedef {object} Output
 * @property {(chunk: Buffer) => Promise<void>} write
 * @property {() => Promise<void>} commit Puts the whole file on stable storage.
 * @property {() => Promise<void>} close
 */

/**
 * @typedef {object} Storage
 * @property {(name: string) => Promise<Stats>} stat
 * @property {(name: string, flags: number) => Promise<Input>} open
 * @property {(name: string, flags: number, like: Stats) => Promise<Output>} create
 * @property {(name: string) => Promise<void>} remove
 */

/** Keeps one connection at a time, so that registered memory does not grow with the servers. */
export class Storages {
  #options;
  /** @type {RemoteStorage | undefined} */
  #remote;

  /** @param {ConnectOptions} options */
  constructor(options) {
    this.#options = options;
  }

  /**
   * @param {string} name
   * @returns {Promise<Storage>}
   */
  async for(name) {
    const server = serverOf(name);
    if (server === undefined) return localStorage;
    if (this.#remote?.server !== server || this.#remote.isLost) await this.close();
    return (this.#remote ??= await RemoteStorage.connect(server, this.#options));
  }

  /** @returns {Promise<void>} */
  async close() {
    await this.#remote?.close();
    this.#remote = undefined;
  }
}
