// Streams. Node's own classes do the work, through their `fs` option, so they behave as they do on
// local files.
import { errorMonitor, type EventEmitter } from 'node:events';
import { createReadStream, createWriteStream, type ReadStream, type WriteStream } from 'node:fs';
import { type CreateReadStreamOptions, type CreateWriteStreamOptions } from 'node:fs/promises';
import { ReadableStream } from 'node:stream/web';
import { callbackify } from 'node:util';

import { type Abortable, doNothing } from '../../base/abort.js';
import { DafsError } from '../../base/errors.js';
import { checkKeys } from '../../base/options.js';
import { type DafsFile } from '../file.js';
import { type OpenFlags } from '../paths/open-flags.js';
import { type OpenStreams } from './open-streams.js';

export interface StreamOpenOptions {
  flags?: OpenFlags | undefined;
  mode?: number | undefined;
}

export type ReadStreamOptions = CreateReadStreamOptions & Abortable;
export type WriteStreamOptions = CreateWriteStreamOptions & Abortable;

/** An open file, or a path and the way to open it. */
type Origin =
  | { file: DafsFile }
  | { path: string | Buffer; open(flags: OpenFlags, mode: number): Promise<DafsFile> };

/** Above any real descriptor, so that code that takes `stream.fd` for one reaches no local file. */
const NO_DESCRIPTOR = 2 ** 31 - 1;
const COMMON_OPTIONS = ['encoding', 'autoClose', 'emitClose', 'start', 'highWaterMark', 'signal'];
const WEB_CHUNK_BYTES = 64 * 1024;

function streamArguments(
  caller: string,
  origin: Origin,
  options: object | string | undefined,
  own: string,
  onClose: () => void,
): [string | Buffer, object] {
  const given = typeof options === 'string' ? { encoding: options } : (options ?? {});
  checkKeys(caller, given, [
    ...COMMON_OPTIONS,
    own,
    ...('file' in origin ? [] : ['flags', 'mode']),
  ]);
  let file = ('file' in origin ? origin.file : undefined) as DafsFile;
  const fs = {
    open: callbackify(async (_: unknown, flags: OpenFlags, mode: number) => {
      if ('open' in origin) file = await origin.open(flags, mode);
      return NO_DESCRIPTOR;
    }),
    read: (
      _: number,
      buffer: Buffer,
      offset: number,
      length: number,
      position: number | undefined,
      done: Done,
    ): void => {
      settle(
        file.read(buffer, offset, length, position).then(({ bytesRead }) => bytesRead),
        buffer,
        done,
      );
    },
    write: (
      _: number,
      buffer: Buffer,
      offset: number,
      length: number,
      position: number | undefined,
      done: Done,
    ): void => {
      settle(
        file
          .write(buffer, offset, length, position)
          .then(({ bytesWritten }) => bytesWritten, refuseForGood),
        buffer,
        done,
      );
    },
    writev: (_: number, buffers: Buffer[], position: number | undefined, done: Done): void => {
      settle(
        file.writev(buffers, position).then(({ bytesWritten }) => bytesWritten, refuseForGood),
        buffers,
        done,
      );
    },
    fsync: (_: number, done: Done): void => {
      settle(file.sync(), undefined, done);
    },
    close: (_: number, done: Done): void => {
      onClose();
      settle(file.close(), undefined, done);
    },
  };
  return 'file' in origin
    ? ['', { ...given, fs, fd: NO_DESCRIPTOR }]
    : [origin.path, { ...given, fs }];
}

/** Node takes EAGAIN for a full pipe, tries again at once, and then reports something else. */
function refuseForGood(error: unknown): never {
  if (!(error instanceof DafsError) || error.code !== 'EAGAIN') throw error;
  const { reason, syscall, path, status } = error;
  throw new DafsError('EBUSY', reason, { syscall, path, status, cause: error });
}

type Done = (error: Error | null, count?: unknown, buffer?: unknown) => void;

/** Calls back outside the promise, so that what the stream's listeners throw is not swallowed. */
function settle(work: Promise<unknown>, buffer: unknown, done: Done): void {
  callbackify(() => work)((error: Error | null, count) => {
    done(error, count, buffer);
  });
}

export function readStreamOf(
  streams: OpenStreams,
  origin: Origin,
  options: object | string | undefined,
): ReadStream {
  return tracked(streams, origin, (onClose) =>
    createReadStream(...streamArguments('createReadStream', origin, options, 'end', onClose)),
  );
}

export function writeStreamOf(
  streams: OpenStreams,
  origin: Origin,
  options: object | string | undefined,
): WriteStream {
  return tracked(streams, origin, (onClose) =>
    createWriteStream(...streamArguments('createWriteStream', origin, options, 'flush', onClose)),
  );
}

function tracked<T extends ReadStream | WriteStream>(
  streams: OpenStreams,
  origin: Origin,
  create: (onClose: () => void) => T,
): T {
  let onDone = doNothing;
  const done = new Promise<void>((resolve) => (onDone = resolve));
  const stream = create(onDone);
  const events: EventEmitter = stream;
  // Unlike a listener for 'error', this does not hide one that nobody else listens for.
  events.once(errorMonitor, onDone).once('close', onDone);
  if (!(stream as { autoClose?: boolean }).autoClose)
    events.once('finish', onDone).once('end', onDone);
  streams.add({ stream, owner: 'file' in origin ? origin.file : undefined, done });
  return stream;
}

export function webStreamOf(file: DafsFile, autoClose: boolean): ReadableStream<Uint8Array> {
  const finish = (): Promise<void> => (autoClose ? file.close() : Promise.resolve());
  return new ReadableStream({
    type: 'bytes',
    autoAllocateChunkSize: WEB_CHUNK_BYTES,
    async pull(controller) {
      const request = controller.byobRequest as unknown as {
        view: Uint8Array;
        respond(bytes: number): void;
      };
      const { bytesRead } = await file.read(request.view, 0, request.view.byteLength, null);
      if (bytesRead === 0) {
        await finish();
        controller.close();
      }
      request.respond(bytesRead);
    },
    cancel: finish,
  });
}
