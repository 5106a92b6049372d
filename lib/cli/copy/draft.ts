import { doNothing } from '../../base/abort.js';
import { hasCode } from '../../base/errors.js';
import { type Place } from '../files/place.js';
import { type FileSystem, type Opened, type Unnamed } from '../files/volume.js';

/** A file being written, which gets its name only when it is whole. Until then it has none, or a hidden one. */
export class Draft {
  private constructor(
    private readonly target: Place,
    private readonly temporary: Buffer,
    readonly file: Opened | Unnamed,
  ) {}

  static create(target: Place, mode: number): Promise<Draft> {
    const temporary = target.temporarySibling().bytes;
    return target.use(async (volume) => {
      const unnamed = await volume.openUnnamed(target.parent.bytes, mode);
      return new Draft(target, temporary, unnamed ?? (await volume.open(temporary, 'wx', mode)));
    });
  }

  /** Names and closes the file. False if the name is taken and `replaces` is not set. */
  publish(replaces: boolean): Promise<boolean> {
    return this.target.call(async (fs, path) => {
      const { file, temporary } = this;
      if ('link' in file) await file.link(temporary);
      await file.handle.close();
      if (!replaces) return this.claim(fs, path);
      await fs.rename(temporary, path);
      return true;
    });
  }

  /** Does not wait for the file to close: a transfer may be stuck. */
  async discard(): Promise<void> {
    // The caller reports the failure that has led here. At worst a hidden file stays behind.
    this.file.handle.close().catch(doNothing);
    await this.target.call((fs) => fs.unlink(this.temporary)).catch(doNothing);
  }

  /** Unlike a rename, a link cannot replace a file that has appeared meanwhile. */
  private async claim(fs: FileSystem, path: Buffer): Promise<boolean> {
    let isClaimed = true;
    try {
      await fs.link(this.temporary, path);
    } catch (error) {
      if (!hasCode(error, 'EEXIST', 'EPERM', 'ENOTSUP', 'ENOSYS')) throw error;
      isClaimed = !hasCode(error, 'EEXIST') && !(await this.target.find());
      if (isClaimed) {
        await fs.rename(this.temporary, path); // this file system has no links
        return true;
      }
    }
    await fs.unlink(this.temporary);
    return isClaimed;
  }
}
