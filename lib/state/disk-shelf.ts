// A state directory. docs/state.md says what is in it.
import {
  type FileHandle,
  mkdir,
  open,
  readdir,
  readFile,
  rename,
  rm,
  writeFile,
} from 'node:fs/promises';
import { dirname, join } from 'node:path';

import { doNothing } from '../base/abort.js';
import { DafsError, hasCode, ignoring, printable } from '../base/errors.js';
import { native } from '../transport/addon.js';
import { JOURNAL } from './journal.js';
import { LogFile } from './log-file.js';
import { damaged, type Log, type RecordReader, type Shelf } from './shelf.js';
import { syncDirectory } from './sync-directory.js';

/** Raise it with any change that an older server would misread, and keep reading the older ones. */
const FORMAT_VERSION = 1;
export const FORMAT = 'format';
const DRAFT = '.new';
/** All that a directory may hold which has yet to become a state directory. */
const BEFORE_FORMAT = [JOURNAL, JOURNAL + DRAFT, FORMAT + DRAFT, 'lost+found'];

async function makeDirectories(path: string): Promise<void> {
  const first = await mkdir(path, { recursive: true, mode: 0o700 });
  if (first === undefined) return;
  for (let made = path; made.length >= first.length; made = dirname(made))
    await syncDirectory(dirname(made)).catch(ignoring('EACCES'));
}

export class DiskShelf implements Shelf {
  private constructor(
    readonly place: string,
    /** It also holds the lock that keeps a second server out. */
    private readonly directory: FileHandle,
  ) {}

  /** `path` is absolute. A new directory gets an empty journal. */
  static async open(path: string): Promise<DiskShelf> {
    await makeDirectories(path);
    const shelf = new DiskShelf(path, await open(path, 'r'));
    try {
      if (!native((addon) => addon.tryLock(shelf.directory.fd))) {
        const reason = 'another server is using this state directory; stop it, or connect to it';
        throw new DafsError('EBUSY', reason, { syscall: 'lock', path });
      }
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
    return LogFile.open(join(this.place, name), reader).catch((error: unknown) => {
      throw hasCode(error, 'ENOENT') ? damaged(this.place, `'${name}' is missing`) : error;
    });
  }

  async create(name: string, first: Buffer): Promise<Log> {
    const path = join(this.place, name);
    let log: Log | undefined;
    try {
      log = await LogFile.create(path + DRAFT, path, first);
      await this.publish(path);
      return log;
    } catch (error) {
      await log?.close();
      await rm(path + DRAFT, { force: true }).catch(doNothing);
      throw error;
    }
  }

  remove(name: string): Promise<void> {
    return rm(join(this.place, name), { force: true });
  }

  close(): Promise<void> {
    return this.directory.close();
  }

  private async publish(path: string): Promise<void> {
    await rename(path + DRAFT, path);
    await this.directory.sync();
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
    await writeFile(formatPath + DRAFT, `dafs state ${FORMAT_VERSION}\n`, { flush: true });
    await this.publish(formatPath);
  }
}
