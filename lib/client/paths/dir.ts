import { type Dirent } from 'node:fs';

import { doNothing } from '../../base/abort.js';
import { type Path } from '../arguments.js';
import { type Link } from '../link.js';
import { list, type Listed, type ListSettings, toDirent } from './listing.js';

/** An open directory, as `Dir` of `node:fs`. It holds one page of entries at a time. */
export interface DafsDir<Entry = Dirent> extends AsyncIterable<Entry>, AsyncDisposable {
  readonly path: string;
  /** The next entry, or null at the end. */
  read(): Promise<Entry | null>;
  close(): Promise<void>;
}

type AnyDirent = Dirent<string | Buffer>;

/** @internal */
export class OpenDirectory implements DafsDir<AnyDirent> {
  readonly path: string;
  readonly #link: Link;
  readonly #settings: ListSettings;
  readonly #pages: AsyncGenerator<Listed[], void>;
  /** Last entry first. Undefined after the last page. */
  #page: Listed[] | undefined;
  /** A listing that has failed must not look as if it had ended. */
  #turned: Promise<void> = Promise.resolve();
  #lastRead: Promise<unknown> = Promise.resolve();
  #isClosed = false;

  private constructor(link: Link, path: Path, settings: ListSettings) {
    this.path = path.text;
    this.#link = link;
    this.#settings = settings;
    this.#pages = list(link, 'opendir', path, settings);
  }

  static async open(link: Link, path: Path, settings: ListSettings): Promise<OpenDirectory> {
    const directory = new OpenDirectory(link, path, settings);
    await directory.#turnPage();
    return directory;
  }

  async read(): Promise<AnyDirent | null> {
    this.#checkOpen();
    const reading = this.#lastRead.then(async () => {
      while (this.#page?.length === 0) {
        this.#turned = this.#turned.then(() =>
          this.#link.perform('readdir', this.path, () => this.#turnPage()),
        );
        await this.#turned;
      }
      const entry = this.#page?.pop();
      return entry ? toDirent(entry, this.#settings) : null;
    });
    // The caller gets the error from `reading`. This only makes the next read wait its turn.
    this.#lastRead = reading.catch(doNothing);
    return reading;
  }

  async close(): Promise<void> {
    this.#checkOpen();
    this.#isClosed = true;
    await this.#lastRead;
    await this.#pages.return();
  }

  /** Closes the directory when the loop ends. */
  async *[Symbol.asyncIterator](): AsyncGenerator<AnyDirent> {
    try {
      for (let entry = await this.read(); entry; entry = await this.read()) yield entry;
    } finally {
      await this[Symbol.asyncDispose]();
    }
  }

  async [Symbol.asyncDispose](): Promise<void> {
    if (!this.#isClosed) await this.close();
  }

  async #turnPage(): Promise<void> {
    const next = await this.#pages.next();
    this.#page = next.done ? undefined : next.value.reverse();
  }

  #checkOpen(): void {
    if (this.#isClosed)
      throw Object.assign(new Error('Directory handle was closed'), { code: 'ERR_DIR_CLOSED' });
  }
}
