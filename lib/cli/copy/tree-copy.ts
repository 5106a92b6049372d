// Copies one operand: a file, a symbolic link, or a directory with all that is below it.
import { constants, type Stats } from 'node:fs';

import { doNothing } from '../../base/abort.js';
import { toBuffer } from '../../base/byte-string.js';
import { concurrently } from '../../base/concurrently.js';
import { ignoring } from '../../base/errors.js';
import { Failure } from '../failure.js';
import { areSame, type Found, isBelow } from '../files/identity.js';
import { type Place } from '../files/place.js';
import { type Handle } from '../files/volume.js';
import { type Job } from '../job.js';
import { typeOf } from '../output/attributes.js';
import { keepAttributes, keepLinkAttributes, setMode } from './attributes.js';
import { copyFile, pourFile } from './file-copy.js';
import { checkReplacement, intoItself } from './operands.js';

export interface TreeSettings {
  /** Without it, a pipe or a device is read like a file. */
  recursive: boolean;
  /** Follow the symbolic links below the operand. */
  dereference: boolean;
  preserve: boolean;
  noClobber: boolean;
  /** Replace a file that may not be written. */
  force: boolean;
  /** Told of each thing that has been copied: of a directory, before what it holds. */
  onCopied(source: Found, target: Place): Promise<void>;
}

/** Each waits for its own sync, which is most of what a small file costs. */
const FILES_AT_ONCE = 8;
const OWNER_ALL = 0o700;

/** Makes the names in a directory durable, after any last changes to it. */
export function syncDirectory(
  directory: Place,
  change?: (handle: Handle) => Promise<void>,
): Promise<void> {
  return directory.use(async (volume, path) => {
    const { handle } = await volume.open(path, constants.O_RDONLY | constants.O_DIRECTORY);
    try {
      await change?.(handle);
      // These say that the file system has no sync for directories. A failed sync is EIO or ENOSPC.
      await handle.sync().catch(ignoring('EINVAL', 'ENOTSUP'));
    } finally {
      await handle.close();
    }
  });
}

export class TreeCopy {
  /** False once something below the operand has failed, and been reported. */
  isComplete = true;
  /** The directory that the operand is copied to. */
  private top: Found | undefined;
  /** The directories of the source that are being copied, outermost first. */
  private readonly trail: Found[] = [];

  constructor(
    private readonly job: Job,
    private readonly settings: TreeSettings,
  ) {}

  /**
   * `known` is what to take `target` for, if not what `lstat` says. The directory that holds it is
   * still to be synced.
   */
  async copy(source: Found, target: Place, known?: Stats): Promise<void> {
    const { stats } = source;
    const existing = known ?? (await target.find());
    if (existing && this.settings.noClobber && !(stats.isDirectory() && existing.isDirectory()))
      return;
    await checkReplacement(source, target, existing);
    if (stats.isDirectory()) await this.copyDirectory(source, target, existing);
    else if (stats.isSymbolicLink()) await this.copyLink(source, target);
    else if (stats.isFile() || !this.settings.recursive)
      await this.copyContents(source, target, existing);
    else throw new Failure(source.place, `cannot copy a ${typeOf(stats).name}`);
  }

  private async copyContents(
    source: Found,
    target: Place,
    existing: Stats | undefined,
  ): Promise<void> {
    const { preserve, noClobber, force } = this.settings;
    const replaced = existing?.isFile() ? existing : undefined;
    if (replaced && !force) await target.call((fs, path) => fs.access(path, constants.W_OK));
    if (existing && !replaced && !existing.isSymbolicLink()) {
      await pourFile(this.job, source.place, target);
    } else if (
      !(await copyFile(this.job, { source: source.place, target, replaced, preserve, noClobber }))
    ) {
      return;
    }
    await this.settings.onCopied(source, target);
  }

  private async copyLink(source: Found, target: Place): Promise<void> {
    const text = toBuffer(await source.place.readLink());
    const temporary = target.temporarySibling();
    await target.call(async (fs, path) => {
      await fs.symlink(text, temporary.bytes);
      try {
        if (this.settings.preserve) await keepLinkAttributes(temporary, source.stats);
        await fs.rename(temporary.bytes, path);
      } catch (error) {
        // The first error is the one to report. At worst a hidden link stays behind.
        await fs.unlink(temporary.bytes).catch(doNothing);
        throw error;
      }
    });
    await this.settings.onCopied(source, target);
  }

  private async checkEnds(source: Found, target: Place): Promise<void> {
    if (!this.top) {
      if (await isBelow(target, source)) throw intoItself(source.place, target);
    } else if (await areSame(source, this.top)) {
      // An export below the source hides what is above it, so this shows only on the way down.
      throw intoItself(this.trail[0]?.place ?? source.place, source.place);
    }
    for (const above of this.trail) {
      if (await areSame(source, above))
        throw new Failure(source.place, `leads back to ${above.place.shown}`);
    }
  }

  private async copyDirectory(
    source: Found,
    target: Place,
    existing: Stats | undefined,
  ): Promise<void> {
    const { preserve } = this.settings;
    const { mode } = source.stats;
    await this.checkEnds(source, target);
    if (!existing) {
      await target.call((fs, path) =>
        fs.mkdir(path, preserve ? OWNER_ALL : (mode & 0o1777) | OWNER_ALL),
      );
      await this.settings.onCopied(source, target);
    }
    this.top ??= { place: target, stats: await target.stat() };
    this.trail.push(source);
    await this.attempt(() => this.copyEntries(source.place, target));
    this.trail.pop();
    await syncDirectory(target, async (handle) => {
      if (preserve) await keepAttributes(target, handle, source.stats);
      else if (!existing && ~mode & OWNER_ALL)
        await setMode(target, handle, (await handle.stat()).mode & (mode | ~OWNER_ALL));
    });
  }

  private async copyEntries(source: Place, target: Place): Promise<void> {
    const directories: Found[] = [];
    await concurrently(source.entries(true), FILES_AT_ONCE, (entry) =>
      this.attempt(async () => {
        const place = source.child(entry.name);
        const own = entry.stats ?? (await place.lstat());
        const stats = this.settings.dereference && own.isSymbolicLink() ? await place.stat() : own;
        if (stats.isDirectory()) directories.push({ place, stats });
        else await this.copy({ place, stats }, target.child(entry.name));
      }),
    );
    for (const each of directories)
      await this.attempt(() => this.copy(each, target.child(each.place.name)));
  }

  private async attempt(work: () => Promise<void>): Promise<void> {
    if (!(await this.job.attempt(work))) this.isComplete = false;
  }
}
