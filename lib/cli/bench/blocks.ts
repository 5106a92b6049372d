// The file of a benchmark. Each page starts and ends with its own number, so that a read can be
// checked for next to nothing.
import { DafsError } from '../../base/errors.js';

export const PAGE_BYTES = 4096;
export const USUAL_FILE_BYTES = 256 * 2 ** 20;

/** Makes whole pages fit to be written at `position`. */
export function stamp(block: Buffer, position: number): Buffer {
  for (let at = 0; at < block.length; at += PAGE_BYTES) {
    const page = (position + at) / PAGE_BYTES;
    block.writeUint32LE(page, at);
    block.writeUint32LE(page, at + PAGE_BYTES - 4);
  }
  return block;
}

export function wrongData(position: number): DafsError {
  return new DafsError('EIO', `a read at ${position} gave wrong data`);
}

export class Blocks {
  /** A file that is somebody else's has no stamps. */
  constructor(
    readonly fileBytes: number,
    private readonly isStamped = true,
  ) {}

  randomPosition(blockBytes: number): number {
    return Math.floor(Math.random() * Math.floor(this.fileBytes / blockBytes)) * blockBytes;
  }

  check(block: Buffer, position: number, bytesRead: number): void {
    const { length } = block;
    if (
      bytesRead !== length ||
      (this.isStamped &&
        (block.readUint32LE(0) !== position / PAGE_BYTES ||
          block.readUint32LE(length - 4) !== (position + length) / PAGE_BYTES - 1))
    ) {
      throw wrongData(position);
    }
  }
}
