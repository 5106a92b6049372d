// The Store of one run of a server, on the simulated disk. It has what the workloads use.
import { constants } from 'node:os';

import { Refusal, refuseUnless, Status } from '../../dist/protocol/status.js';
import { ObjectType, UNKNOWN_CHANGE } from '../../dist/protocol/types.js';
import { wireMemory } from '../../dist/protocol/wire.js';
import { AT_END } from '../../dist/storage/store.js';
import { END_OF_FILE } from '../../dist/transport/records.js';

const CALL_MS = 0.1;
const WRITE_MS = 1;

function handleOf({ id }) {
  return `simulate${id}`.padEnd(64, '\0');
}

function outcomeOf({ error = 0, value = 0, flags = 0, payload = Buffer.alloc(0) }) {
  const memory = wireMemory(payload);
  return { error, value, flags, checksum: 0, memory, payloadAt: 0, payloadBytes: payload.length };
}

class File {
  constructor(store, inode) {
    this.store = store;
    this.inode = inode;
    this.handle = handleOf(inode);
    this.verifier = store.verifier;
  }

  readInline(position, length, listener) {
    this.#report(listener, this.#read(position, length));
  }

  readDirect(position, { connection, buffers }, listener) {
    const to = buffers.copy();
    const deliver = (read) => connection.writeRemote(to, read.payload).then(() => read);
    this.#report(listener, this.#read(position, to.totalBytes).then(deliver));
  }

  writeInline(position, data, listener) {
    this.#report(listener, this.#write(position, Buffer.from(data)));
  }

  writeDirect(position, { connection, buffers }, _checksum, listener) {
    this.#report(
      listener,
      connection.readRemote(buffers).then((data) => this.#write(position, data)),
    );
  }

  truncate(size) {
    return this.store.work(WRITE_MS, () => this.inode.truncate(size));
  }

  findData(position) {
    return { start: position, end: Math.max(position, this.inode.data.length) };
  }

  async close() {}

  #read(position, length) {
    return this.store.work(CALL_MS, () => {
      const { data } = this.inode;
      const payload = data.subarray(position, position + length);
      return {
        value: payload.length,
        flags: position + length >= data.length ? END_OF_FILE : 0,
        payload,
      };
    });
  }

  #write(position, data) {
    return this.store.work(WRITE_MS, () => {
      const start = position === AT_END ? this.inode.data.length : position;
      this.inode.write(start, data);
      const payload = Buffer.alloc(8);
      payload.writeUint32LE(start);
      return { value: data.length, payload };
    });
  }

  #report(listener, result) {
    void result
      .catch((error) => {
        if (error.name !== 'DafsError') throw error;
        return { error: constants.errno.ECONNRESET };
      })
      .then((outcome) => listener.onDone(outcomeOf(outcome)));
  }
}

export class SimulatedStore {
  /** As on a real disk, the handle of an earlier run is of no use until its file has been found. */
  #known = new Map();

  constructor(disk, host, verifier) {
    this.disk = disk;
    this.host = host;
    this.verifier = verifier;
    this.root = this.#note(disk.root);
  }

  work(typicalMs, step) {
    return this.disk.work(this.host, typicalMs, step);
  }

  lookUp(directory, names) {
    return this.work(CALL_MS, () => {
      const inode = this.#walk(directory, names);
      const handle = this.#note(inode);
      const type = inode.entries ? ObjectType.DIRECTORY : ObjectType.REGULAR;
      const links = this.disk.inodes
        .flatMap(({ entries }) => [...(entries?.values() ?? [])])
        .filter((each) => each === inode).length;
      const size = BigInt(inode.data.length);
      return {
        file: handle,
        attributes: { type, handle, links, size, fileId: BigInt(inode.id), mode: 0o755 },
      };
    });
  }

  open(directory, names, { create, exclusive }) {
    return this.work(CALL_MS, () => {
      const parent = this.#walk(directory, names.slice(0, -1));
      const created = create === true && (exclusive || !parent.entries.has(names.at(-1)));
      if (created) this.#name(parent, names.at(-1), this.disk.newInode(false));
      const inode = this.#walk(directory, names);
      this.#note(inode);
      return { opened: new File(this, inode), created, changeInfo: UNKNOWN_CHANGE };
    });
  }

  create(directory, name) {
    return this.work(CALL_MS, () => {
      const inode = this.disk.newInode(true);
      this.#name(this.#walk(directory), name, inode);
      return { file: this.#note(inode), changeInfo: UNKNOWN_CHANGE };
    });
  }

  remove(directory, name) {
    return this.work(CALL_MS, () => {
      refuseUnless(!this.#walk(directory, [name]).entries?.size, Status.NOTEMPTY);
      this.disk.setNames([this.#walk(directory), name, undefined]);
      return UNKNOWN_CHANGE;
    });
  }

  rename(source, oldName, directory, name) {
    return this.work(CALL_MS, () => {
      const inode = this.#walk(source, [oldName]);
      this.disk.setNames(
        [this.#walk(source), oldName, undefined],
        [this.#walk(directory), name, inode],
      );
      return { source: UNKNOWN_CHANGE, target: UNKNOWN_CHANGE };
    });
  }

  link(file, directory, name) {
    return this.work(CALL_MS, () => {
      this.#name(this.#walk(directory), name, this.#walk(file));
      return UNKNOWN_CHANGE;
    });
  }

  commit(file) {
    const inode = this.#walk(file);
    return this.work(WRITE_MS, () => this.disk.sync(inode)).then(() => this.verifier);
  }

  verifierOf() {
    return this.verifier;
  }

  placeOf(file) {
    this.#walk(file);
    return [];
  }

  recall(file) {
    const search = (inode) =>
      handleOf(inode) === file
        ? this.#note(inode)
        : [...(inode.entries?.values() ?? [])].map(search).find(Boolean);
    return this.work(CALL_MS, () => search(this.disk.root));
  }

  close() {}

  #note(inode) {
    this.#known.set(handleOf(inode), inode);
    return handleOf(inode);
  }

  #name(directory, name, inode) {
    refuseUnless(!directory.entries.has(name), Status.EXIST);
    this.disk.setNames([directory, name, inode]);
  }

  #walk(handle, names = []) {
    let inode = this.#known.get(handle);
    refuseUnless(inode !== undefined, Status.FHEXPIRED);
    for (const [namesFound, name] of names.entries()) {
      const next = inode.entries?.get(name);
      if (!next) throw new Refusal(Status.NOENT, { file: this.#note(inode), namesFound });
      inode = next;
    }
    return inode;
  }
}
