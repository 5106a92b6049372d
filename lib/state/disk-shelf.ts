// A state directory. docs/state.md says what is in it.
import { closeSync, openSync } from 'node:fs';
import { mkdir, readdir, readFile, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';

import { doNothing } from '../base/abort.js';
import { DafsError, hasCode, ignoring, printable } from '../base/errors.js';
import { native } from '../transport/addon.js';
import { JOURNAL } from './journal.js';
import { LogFile } from './log-file.js';
import { damaged, type Log, type RecordReader, type Reserve, type Shelf } from './shelf.js';
import { StateFile } from './state-file.js';
import { syncParentDirectory } from './sync-directory.js';

/** Raise it with any change that an older server would misread, and keep reading the older ones. */
const FORMAT_VERSION = 2;
/** A directory starts with this format, and keeps it until it needs a later one. */
const FIRST_FORMAT = 1;
export const FORMAT = 'format';
const DRAFT = '.new';
/** All that a directory may hold which has yet to become a state directory. */
const BEFORE_FORMAT = [JOURNAL, JOURNAL + DRAFT, FORMAT + DRAFT, 'lost+found'];
const HEADROOM_BYTES = 512 * 1024;
/** On a small disk the headroom is at most this share of it. */
const HEADROOM_SHARE = 1 / 16;

function formatText(version: number): string {
  return `dafs state ${version}\n`;
}

async function makeDirectories(path: string): Promise<void> {
  const first = await mkdir(path, { recursive: true, mode: 0o700 });
  if (first === undefined) return;
  for (let made = path; made.length >= first.length; made = dirname(made))
    await syncParentDirectory(made);
}

/** Takes the lock that keeps a second server out, and returns the descriptor that holds it. */
function lockDirectory(path: string): number {
  const descriptor = openSync(path, 'r');
  try {
    if (native((addon) => addon.tryLock(descriptor))) return descriptor;
    const reason = 'another server is using this state directory; stop it, or connect to it';
    throw new DafsError('EBUSY', reason, { syscall: 'lock', path });
  } catch (error) {
    closeSync(descriptor);
    throw error;
  }
}

/**
 * The journal and its draft both keep their space: a rewrite overwrites the draft, and exchanges the
 * two names. So the journal can be appended to and rewritten for ever on a disk with no free space.
 */
export class DiskShelf implements Shelf {
  readonly reserve: Reserve;

  private constructor(
    readonly place: string,
    private readonly directory: StateFile,
    private readonly lock: number,
    diskBytes: number,
  ) {
    this.reserve = {
      // A file system with no fixed size reports 0.
      headroomBytes: Math.min(HEADROOM_BYTES, Math.ceil(diskBytes * HEADROOM_SHARE) || Infinity),
      extendTo: async (bytes) =>
        Math.min(await this.allocate(JOURNAL, bytes), await this.allocate(JOURNAL + DRAFT, bytes)),
    };
  }

  /** `path` is absolute. A new directory gets an empty journal. */
  static async open(path: string): Promise<DiskShelf> {
    await makeDirectories(path);
    const directory = await StateFile.openDirectory(path);
    const shelf = await directory.closingOnFailure(async () => {
      const diskBytes = await directory.totalBytes();
      return new DiskShelf(path, directory, lockDirectory(path), diskBytes);
    });
    try {
      await shelf.checkFormat();
      return shelf;
    } catch (error) {
      await shelf.close();
      throw error;
    }
  }

  names(): Promise<string[]> {
    return readdir(this.place);
  }

  async open(name: string, reader: RecordReader): Promise<Log> {
    await this.directory.sync(); // the last run may not have lived to make the name stable
    const file = await this.directory.open(name).catch((error: unknown) => {
      throw hasCode(error, 'ENOENT') ? damaged(this.place, `'${name}' is missing`) : error;
    });
    return LogFile.open(file, reader);
  }

  async create(name: string, first: Buffer): Promise<Log> {
    const { directory } = this;
    const [path, draftName] = [join(this.place, name), name + DRAFT];
    if (name === JOURNAL) {
      // The draft was the journal before the last exchange, and must not become it again in a crash.
      await directory.sync();
      await this.allocate(draftName, first.length);
    }
    try {
      const draft = await directory.open(draftName, { create: true });
      const log = await LogFile.create(draft, path, first);
      await draft.closingOnFailure(async () => {
        await this.publish(name);
        await directory.sync();
        await draft.checkIsAt(path);
      });
      return log;
    } catch (error) {
      // A draft that stays behind is never read, and is removed at the next start.
      if (name !== JOURNAL) await this.remove(draftName).catch(doNothing);
      throw error;
    }
  }

  remove(name: string): Promise<void> {
    return this.directory.unlink(name).catch(ignoring('ENOENT'));
  }

  /** Keeps older servers out. The file is overwritten in place, so that this works on a full disk. */
  async raiseFormat(): Promise<void> {
    const text = Buffer.from(formatText(FORMAT_VERSION));
    const file = await this.directory.open(FORMAT);
    await file.closingOnFailure(async () => {
      if (text.equals(await file.read(0, text.length))) return;
      await file.write(0, text);
      await file.sync();
    });
    await file.close();
  }

  checkInPlace(): Promise<void> {
    return this.directory.checkIsAt(this.place);
  }

  async close(): Promise<void> {
    closeSync(this.lock);
    await this.directory.close();
  }

  /** Returns how many bytes the file has allocated. */
  private async allocate(name: string, bytes: number): Promise<number> {
    const isDraft = name.endsWith(DRAFT);
    const file = await this.directory.open(name, { create: isDraft });
    const allocated = await file.closingOnFailure(() => file.reserve(bytes, isDraft));
    await file.close();
    return allocated;
  }

  private async publish(name: string): Promise<void> {
    try {
      if (name === JOURNAL) {
        await this.directory.exchange(name + DRAFT, name);
        return;
      }
    } catch (error) {
      // There is no journal yet, or the file system cannot exchange names.
      if (!hasCode(error, 'ENOENT', 'EINVAL', 'ENOSYS', 'ENOTSUP')) throw error;
    }
    await this.directory.rename(name + DRAFT, name);
  }

  private async checkFormat(): Promise<void> {
    const path = join(this.place, FORMAT);
    const text = await readFile(path, 'latin1').catch(ignoring('ENOENT'));
    if (text === undefined) return this.initialize(path);
    const version = Number(/^dafs state ([1-9]\d*)\n$/.exec(text)?.[1]);
    if (Number.isNaN(version)) throw damaged(path, 'it names no format');
    if (version > FORMAT_VERSION) {
      const reason =
        `the state has format ${version}, and this server reads up to ${FORMAT_VERSION}; ` +
        'run the newer dafs-native that wrote it';
      throw new DafsError('ENOTSUP', reason, { syscall: 'load', path: this.place });
    }
  }

  /** The format is written last, so a crash leaves at most an empty journal without one. */
  private async initialize(formatPath: string): Promise<void> {
    const empty = Buffer.from('[]');
    const names = await this.names();
    const other = names.find((name) => !BEFORE_FORMAT.includes(name));
    if (other?.startsWith('undo-')) throw damaged(this.place, `'${FORMAT}' is missing`);
    if (other !== undefined) {
      const reason =
        `the directory holds '${printable(other)}', and no '${FORMAT}' file that marks it as a ` +
        "server's state; choose an empty one with stateDir (--state-dir)";
      throw new DafsError('ENOTEMPTY', reason, { syscall: 'load', path: this.place });
    }
    const log = names.includes(JOURNAL)
      ? await this.open(JOURNAL, (record) => {
          if (!record.equals(empty)) throw damaged(this.place, `'${FORMAT}' is missing`);
        })
      : await this.create(JOURNAL, empty);
    await log.close();
    await writeFile(formatPath + DRAFT, formatText(FIRST_FORMAT), { flush: true });
    await this.directory.rename(FORMAT + DRAFT, FORMAT);
    await this.directory.sync();
  }
}
