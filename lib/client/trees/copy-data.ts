// Copies a file's data with several pieces in flight, and keeps its holes.
import { checkSignal } from '../../base/abort.js';
import { concurrently } from '../../base/concurrently.js';
import { MAX_TRANSFER_BYTES } from '../../protocol/types.js';

export interface Extent {
  start: number;
  end: number;
}

export interface DataSource {
  /** The first stretch from `position` on that is not a hole. Empty if there is none. */
  findData(position: number): Promise<Extent>;
  /** Fills `buffer`, unless the file ends first. Returns how many bytes that was. */
  read(buffer: Buffer, position: number): Promise<number>;
}

/** An empty file. */
export interface DataTarget {
  /** Writes all of `data`. */
  write(data: Buffer, position: number): Promise<void>;
  truncate(size: number): Promise<void>;
}

export interface CopySettings {
  signal?: AbortSignal | undefined;
  /** Gives each of at most `COPY_LANES` buffers. Default: ordinary memory. */
  allocate?: ((bytes: number) => Buffer) | undefined;
  /** Told of each further number of bytes that is done, holes included. */
  onProgress?: ((bytes: number) => void) | undefined;
}

export const COPY_LANES = 4;

/** Copies the first `size` bytes, or as many of them as the source turns out to have. */
export async function copyData(
  source: DataSource,
  target: DataTarget,
  size: number,
  settings: CopySettings = {},
): Promise<void> {
  const {
    signal,
    onProgress,
    allocate = (bytes: number): Buffer => Buffer.allocUnsafeSlow(bytes),
  } = settings;
  const buffers: Buffer[] = [];
  let finalSize = size;
  let written = 0;

  async function* pieces(): AsyncGenerator<Extent> {
    for (let position = 0; position < finalSize;) {
      const data = await source.findData(position);
      const start = data.end > Math.max(data.start, position) ? Math.min(data.start, size) : size;
      onProgress?.(start - position);
      const end = Math.max(Math.min(data.end, size), start);
      for (
        position = start;
        position < Math.min(end, finalSize);
        position = Math.min(position + MAX_TRANSFER_BYTES, end)
      ) {
        yield { start: position, end: Math.min(position + MAX_TRANSFER_BYTES, end) };
      }
    }
  }

  await concurrently(pieces(), COPY_LANES, async ({ start, end }, lane) => {
    checkSignal(signal);
    const buffer = (buffers[lane] ??= allocate(Math.min(size, MAX_TRANSFER_BYTES)));
    const count = await source.read(buffer.subarray(0, end - start), start);
    if (count < end - start) finalSize = Math.min(finalSize, start + count);
    if (count === 0) return;
    await target.write(buffer.subarray(0, count), start);
    written = Math.max(written, start + count);
    onProgress?.(count);
  });
  if (written !== finalSize) await target.truncate(finalSize);
}
