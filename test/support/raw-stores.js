// Tests that run on both stores, and so set up and inspect their files over the wire.
import { temporaryDirectory } from './fixtures.js';
import { Access, startLoopbackServer, testServer } from './raw-client.js';
import { bitmapOf, fletcher } from './raw-codec.js';

export const Type = {
  REGULAR: 1,
  DIRECTORY: 2,
  BLOCK_DEVICE: 3,
  CHARACTER_DEVICE: 4,
  SYMLINK: 5,
  SOCKET: 6,
  FIFO: 7,
  ATTRIBUTE_DIRECTORY: 8,
  NAMED_ATTRIBUTE: 9,
};

/** The options of an empty export, for each store. */
const STORES = {
  directory: (t) => ({ root: temporaryDirectory(t) }),
  memory: () => ({ memory: true }),
};

/** Everyday operations of a raw client. A name is in the root, unless a directory is given. */
export class Files {
  constructor(client) {
    this.client = client;
  }

  /** Leaves the file closed, and returns its handle. */
  async write(name, data = '', file = this.client.root) {
    const open = await this.client.open(name, { file, owner: 'writer', create: 1, attributes: {} });
    await this.client.ok('WRITE_INLINE', { ...open, length: data.length, data });
    await this.client.ok('CLOSE', open);
    return open.file;
  }

  /** `open` has a handle, and a state id or none. */
  async read(open) {
    const { data, length } = await this.client.ok('READ_INLINE', { ...open, length: 8192 });
    return data.toString('latin1', 0, length);
  }

  async readNamed(name, file = this.client.root) {
    const open = await this.client.open(name, { file, owner: 'reader', access: Access.READ });
    const text = await this.read(open);
    await this.client.ok('CLOSE', open);
    return text;
  }

  async create(name, type, others) {
    const input = { file: this.client.root, name, type, attributes: {}, ...others };
    return (await this.client.ok('CREATE', input)).file;
  }

  makeDirectory(name, file = this.client.root) {
    return this.create(name, Type.DIRECTORY, { file });
  }

  /** Just the named attributes, without the bitmaps. */
  async describe(file, ...names) {
    const reply = await this.client.ok('GETATTR_INLINE', { file, wanted: bitmapOf(...names) });
    return Object.fromEntries(names.map((name) => [name, reply.attributes[name]]));
  }

  /** Sorted, of a directory that fits in one response. */
  async names(file = this.client.root) {
    const { entries } = await this.client.ok('READDIR_INLINE', { file, maxBytes: 8192 });
    return entries.map(({ name }) => name).sort();
  }

  /** What goes with these bytes in a direct transfer of this session. */
  checksumOf(bytes) {
    return this.client.terms.checksums ? fletcher(bytes, this.client.little) : Buffer.alloc(4);
  }
}

/**
 * As `testServer`, on each store. `body` also gets `store`, and a `client` with these `terms` and
 * its `files`. `serving` turns a function that gives a new export into the server's options.
 */
export function testStores(name, body, { terms, serving = (newExport) => newExport() } = {}) {
  for (const [store, optionsOf] of Object.entries(STORES)) {
    const run = async (t, context) => {
      const client = await context.start(terms);
      await body(t, { ...context, store, client, files: new Files(client) });
    };
    const launch = (t) =>
      startLoopbackServer(
        t,
        serving(() => optionsOf(t)),
      );
    testServer(`${name}: ${store}`, run, launch);
  }
}
