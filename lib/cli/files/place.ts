import { randomBytes } from 'node:crypto';
import { type Stats } from 'node:fs';

import { type ByteString, toBuffer, toByteString } from '../../base/byte-string.js';
import { ignoring } from '../../base/errors.js';
import { escapeBytes } from '../../base/url.js';
import { type Client } from '../../client/client.js';
import { blaming } from '../failure.js';
import { showName, showUrlPath } from '../output/names.js';
import { type FileSystem, type Listed, type Volume } from './volume.js';

export interface Origin {
  /** Empty for this machine. */
  readonly url: string;
  /** Shown for each of its places, while what was taken for a port and a path may be a password. */
  disguise?: string | undefined;
  volume(): Promise<Volume>;
}

/** A path on this machine or on a server. Whatever fails there is a `Failure` that names it. */
export class Place {
  constructor(
    readonly origin: Origin,
    readonly path: ByteString,
  ) {}

  get isRemote(): boolean {
    return this.origin.url !== '';
  }

  /** Safe for a terminal. */
  get shown(): string {
    if (this.isRemote) return this.origin.disguise ?? this.origin.url + showUrlPath(this.path);
    return showName(this.path) || "''";
  }

  /** What to give a command to name this place. */
  get argument(): ByteString {
    return this.isRemote ? toByteString(this.shown) : this.path;
  }

  /** For `connect()`. */
  get url(): string {
    return this.origin.url + this.path.replace(/[^\w/-]/g, escapeBytes);
  }

  get bytes(): Buffer {
    return toBuffer(this.path);
  }

  /** The last name. The root has the empty one. */
  get name(): ByteString {
    const { path } = this.withoutSlash;
    return path.slice(path.lastIndexOf('/') + 1);
  }

  /** Whether the last name is one that a directory holds: not '.', '..' or the root's. */
  get isEntry(): boolean {
    return !['', '.', '..'].includes(this.name);
  }

  get withoutSlash(): Place {
    return this.at(this.path.replace(/(?<=[^/])\/+$/, ''));
  }

  /** The directory that holds the last name. */
  get parent(): Place {
    const { path } = this.withoutSlash;
    return this.at(path.slice(0, path.lastIndexOf('/') + 1) || '.').withoutSlash;
  }

  /** Another path of the same volume. */
  at(path: ByteString): Place {
    return new Place(this.origin, path);
  }

  child(name: ByteString): Place {
    return this.at(this.path.endsWith('/') ? this.path + name : `${this.path}/${name}`);
  }

  /** A new hidden name in the same directory. */
  temporarySibling(): Place {
    return this.parent.child(`.dafs-${randomBytes(8).toString('hex')}.part`);
  }

  use<T>(work: (volume: Volume, path: Buffer) => Promise<T>): Promise<T> {
    return blaming(this, async () => work(await this.origin.volume(), this.bytes));
  }

  call<T>(work: (fs: FileSystem, path: Buffer) => Promise<T>): Promise<T> {
    return this.use(({ fs }, path) => work(fs, path));
  }

  /** For what only a server can do. The place must be remote. */
  ask<T>(work: (client: Client, path: Buffer) => Promise<T>): Promise<T> {
    return this.use(({ client }, path) => work(client as Client, path));
  }

  stat(): Promise<Stats> {
    return this.call((fs, path) => fs.stat(path));
  }

  lstat(): Promise<Stats> {
    return this.call((fs, path) => fs.lstat(path));
  }

  /** As `lstat`, but undefined if there is no such file. */
  find(): Promise<Stats | undefined> {
    return this.lstat().catch(ignoring('ENOENT'));
  }

  /** As `stat`, but undefined if the path or its link leads nowhere. */
  follow(): Promise<Stats | undefined> {
    return this.stat().catch(ignoring('ENOENT', 'ENOTDIR', 'ELOOP'));
  }

  /** Whether this directory starts an export, a file system within one, or a fileset. It cannot be removed. */
  async isRemoteRoot(stats: Stats): Promise<boolean> {
    if (!this.isRemote || !stats.isDirectory()) return false;
    const filesetOf = (place: Place): Promise<string | undefined> =>
      place.ask(async (client, path) => (await client.locate(path))?.fileset);
    const { parent } = this;
    const [above, own, outer] = await Promise.all([
      parent.stat(),
      filesetOf(this),
      filesetOf(parent),
    ]);
    return above.dev !== stats.dev || own !== outer;
  }

  readLink(): Promise<ByteString> {
    return this.call((fs, path) => fs.readlink(path, 'latin1'));
  }

  async resolved(): Promise<Place> {
    return this.at(await this.call((fs, path) => fs.realpath(path, 'latin1')));
  }

  async *entries(wantsStats = false): AsyncGenerator<Listed> {
    const listing = await this.use((volume, path) => volume.list(path, wantsStats));
    const iterator = listing[Symbol.asyncIterator]();
    try {
      for (;;) {
        const next = await blaming(this, () => iterator.next());
        if (next.done) return;
        yield next.value;
      }
    } finally {
      await iterator.return?.();
    }
  }
}
