// What outlasts a server: files, their names, and its state. It knows what has been synced, and a
// power cut takes any part of the rest.
import { damaged } from '../../dist/state/shelf.js';

const PAGE_BYTES = 4096;

function resized(data, size) {
  return Buffer.concat([data], size);
}

function written(data, position, bytes) {
  const result = resized(data, Math.max(data.length, position + bytes.length));
  result.set(bytes, position);
  return result;
}

export class Inode {
  data = Buffer.alloc(0);
  stableData = this.data;
  /** Changes since the last sync: `{ size }` or `{ position, bytes }`. */
  unsynced = [];
  /** Hears of each write at the moment that it lands. */
  onWrite;

  constructor(id, isDirectory) {
    this.id = id;
    this.entries = isDirectory ? new Map() : undefined;
  }

  write(position, bytes) {
    this.onWrite?.(position, bytes);
    this.data = written(this.data, position, bytes);
    this.unsynced.push({ position, bytes });
  }

  truncate(size) {
    this.data = resized(this.data, size);
    this.unsynced.push({ size });
  }

  sync() {
    this.stableData = this.data;
    this.unsynced = [];
  }

  cutPower(chance) {
    this.data = this.stableData;
    for (const { size, position, bytes } of this.unsynced) {
      if (chance.oneIn(2)) continue;
      if (size !== undefined) {
        this.data = resized(this.data, size);
      } else if (chance.oneIn(2)) {
        this.data = written(this.data, position, bytes);
      } else {
        // Only its first page, and perhaps the new size.
        const firstPage = bytes.subarray(0, PAGE_BYTES - (position % PAGE_BYTES));
        this.data = written(this.data, position, firstPage);
        if (chance.oneIn(2)) this.data = written(this.data, position + bytes.length, []);
      }
    }
    this.sync();
  }
}

export class Disk {
  inodes = [];
  root = this.newInode(true);
  powerCuts = 0;
  /** By name: `{ records, stableCount }`. */
  logs = new Map([['journal', { records: [], stableCount: 0 }]]);
  /** Called between any two steps of the disk's work. */
  onStep = () => {};
  /** Changes of names, in order, as in a file system's own journal. */
  #unsynced = [];

  constructor(chance) {
    this.chance = chance;
  }

  newInode(isDirectory) {
    const inode = new Inode(this.inodes.length, isDirectory);
    this.inodes.push(inode);
    return inode;
  }

  /** A file that is there from the start. */
  add(name, contents = '') {
    const inode = this.newInode(false);
    inode.data = inode.stableData = Buffer.from(contents);
    this.root.entries.set(name, inode);
    return inode;
  }

  /** Each of `changes` is a directory, a name, and what that is to lead to. They go together. */
  setNames(...changes) {
    this.#unsynced.push(
      changes.map(([directory, name]) => [directory, name, directory.entries.get(name)]),
    );
    for (const change of changes) setName(...change);
  }

  sync(inode) {
    inode.sync();
    const last = this.#unsynced.findLastIndex((undo) => undo.some(([each]) => each === inode));
    this.#unsynced.splice(0, last + 1);
  }

  cutPower() {
    const { chance } = this;
    this.powerCuts++;
    for (const inode of this.inodes) inode.cutPower(chance);
    const lost = this.#unsynced.slice(chance.below(this.#unsynced.length + 1));
    for (const undo of lost.reverse()) for (const change of undo) setName(...change);
    this.#unsynced = [];
    for (const log of this.logs.values()) if (chance.oneIn(2)) log.records.length = log.stableCount;
  }

  /** Runs each step after a while, as long as the host lives. The last gives the result. */
  work(host, typicalMs, ...steps) {
    return new Promise((resolve, reject) => {
      const next = (result) =>
        host.after(this.chance.delay(typicalMs), () => {
          this.onStep();
          if (host.isDead) return;
          if (steps.length === 0) return resolve(result);
          try {
            next(steps.shift()());
          } catch (error) {
            reject(error);
          }
        });
      next();
    });
  }

  /** The Shelf of a server on `host`. */
  shelfOf(host) {
    const work = (...steps) => this.work(host, 0.5, ...steps);
    const logOf = (log) => ({
      // Counted high, so that the journal is also rewritten in a short run.
      get bytes() {
        return log.records.length * 32768;
      },
      append: (record) =>
        work(
          () => log.records.push(record),
          () => (log.stableCount = log.records.length),
        ),
      async read(reader) {
        for (const record of log.records) await reader(record);
      },
      close: async () => {},
    });
    return {
      place: 'simulation',
      names: async () => [...this.logs.keys()],
      open: async (name, reader) => {
        const log = this.logs.get(name);
        if (!log) throw damaged('simulation', `${name} is missing`);
        log.stableCount = log.records.length;
        await logOf(log).read(reader);
        return logOf(log);
      },
      create: (name, first) =>
        work(() => logOf(this.logs.set(name, { records: [first], stableCount: 1 }).get(name))),
      remove: (name) => work(() => this.logs.delete(name)),
      close: async () => {},
    };
  }
}

function setName(directory, name, inode) {
  if (inode) directory.entries.set(name, inode);
  else directory.entries.delete(name);
}
