// What gzip needs of a place that holds files, and which place a name belongs to.
import { localStorage } from './local-storage.js';
import { RemoteStorage, serverOf } from './remote-storage.js';

/** @import { Stats } from 'node:fs' */
/** @import { Transport } from 'dafs-native' */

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
  #transport;
  /** @type {RemoteStorage | undefined} */
  #remote;

  /** @param {Transport | undefined} transport */
  constructor(transport) {
    this.#transport = transport;
  }

  /**
   * @param {string} name
   * @returns {Promise<Storage>}
   */
  async for(name) {
    const server = serverOf(name);
    if (server === undefined) return localStorage;
    if (this.#remote?.server !== server || this.#remote.isLost) await this.close();
    return (this.#remote ??= await RemoteStorage.connect(server, this.#transport));
  }

  /** @returns {Promise<void>} */
  async close() {
    await this.#remote?.close();
    this.#remote = undefined;
  }
}
