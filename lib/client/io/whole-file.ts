// readFile and writeFile, on a file that is open.
import { type Abortable, checkSignal, doNothing, unlessAborted } from '../../base/abort.js';
import { invalidType } from '../../base/errors.js';
import { appendAll } from './append.js';
import { move } from './awaited-transfer.js';
import { bytesOf, checkUsable } from '../memory/buffer-checks.js';
import { type Link } from '../link.js';
import { type OpenFile } from '../open-file.js';

type Chunk = string | ArrayBufferView;
export type FileData = Chunk | Iterable<Chunk> | AsyncIterable<Chunk>;

export interface EncodingOptions extends Abortable {
  encoding?: BufferEncoding | null | undefined;
}

/** Where in a file the next bytes are. It moves on as they are read or written. */
export interface Cursor {
  position: number;
}

const MAX_FILE_BYTES = 2 ** 31 - 1; // as in node:fs
const UNKNOWN_SIZE_BYTES = 64 * 1024;

function checkSize(bytes: number): void {
  if (bytes <= MAX_FILE_BYTES) return;
  const error = new RangeError(`File size (${bytes}) is greater than 2 GiB`);
  throw Object.assign(error, { code: 'ERR_FS_FILE_TOO_LARGE' });
}

export async function readToEnd(
  file: OpenFile,
  cursor: Cursor,
  { encoding, signal }: EncodingOptions,
): Promise<Buffer | string> {
  const size = Number((await file.attributes()).size);
  checkSize(size - cursor.position);
  const chunks: Buffer[] = [];
  // Some files, like those of /proc, have contents although their size is 0.
  for (let total = 0, isLast = false; !isLast;) {
    checkSignal(signal);
    const room = Buffer.allocUnsafeSlow(
      size === 0 ? UNKNOWN_SIZE_BYTES : Math.max(size - cursor.position, 0),
    );
    const count = await move(file, 'read', room, cursor.position, signal);
    chunks.push(room.subarray(0, count));
    cursor.position += count;
    total += count;
    checkSize(total);
    isLast = size > 0 || count < room.length;
  }
  // Unless it is full, a buffer has old memory behind the data.
  const [first] = chunks;
  const isExact = first && chunks.length === 1 && first.length === first.buffer.byteLength;
  const whole = isExact ? first : Buffer.concat(chunks);
  return encoding ? whole.toString(encoding) : whole;
}

export function isChunk(data: unknown): data is Chunk {
  return typeof data === 'string' || ArrayBuffer.isView(data);
}

export function checkChunk(name: string, value: unknown): asserts value is Chunk {
  if (!isChunk(value))
    throw invalidType(name, 'a string, a Buffer, a TypedArray or a DataView', value);
}

export function chunkBytes(chunk: Chunk, encoding: BufferEncoding | null | undefined): Uint8Array {
  return typeof chunk === 'string'
    ? Buffer.from(chunk, encoding ?? 'utf8')
    : bytesOf(chunk, 'data');
}

/** Call before a file is opened, so that a wrong argument truncates nothing. */
export function checkFileData(data: unknown): void {
  if (ArrayBuffer.isView(data)) checkUsable(data);
  const boxed = Object(data) as object;
  if (isChunk(data) || Symbol.iterator in boxed || Symbol.asyncIterator in boxed) return;
  throw invalidType('data', 'a string, a Buffer, a TypedArray, a DataView or an iterable', data);
}

/** A source that has stalled is left when the signal aborts or the session ends. */
export async function forEachChunk(
  link: Link,
  data: FileData,
  { encoding, signal }: EncodingOptions,
  work: (bytes: Uint8Array) => Promise<void>,
): Promise<void> {
  if (isChunk(data)) return work(chunkBytes(data, encoding));
  const source = (async function* () {
    yield* data;
  })();
  try {
    for (;;) {
      const next = await unlessAborted(
        unlessAborted(source.next(), link.ended.signal),
        signal,
      ).catch((error: unknown) => {
        throw link.session.failure ?? error;
      });
      if (next.done) return;
      await work(chunkBytes(next.value, encoding));
    }
  } finally {
    // The source has either ended, or is being left because of an error that is already on its way.
    source.return().catch(doNothing);
  }
}

export function writeAll(
  file: OpenFile,
  cursor: Cursor,
  data: FileData,
  settings: EncodingOptions,
): Promise<void> {
  const { signal } = settings;
  return forEachChunk(file.link, data, settings, async (bytes) => {
    if (file.mode.append && bytes.length > 0) {
      cursor.position = await appendAll(file, bytes, signal);
      return;
    }
    if (bytes.length === 0) checkUsable(bytes);
    // A short write is followed by one that fails with the reason.
    for (let rest = bytes; rest.length > 0;) {
      checkSignal(signal);
      const count = await move(file, 'write', rest, cursor.position, signal);
      cursor.position += count;
      if (count === rest.length) break;
      rest = rest.subarray(count);
    }
  });
}
