// Reads and writes. They are decoded by hand and allocate nothing; the store moves the bytes.
import { HEADER_BYTES } from '../../protocol/header.js';
import { isUnwanted } from '../../protocol/hints.js';
import { type Procedure, writeSection } from '../../protocol/procedure.js';
import {
  READ_DIRECT,
  READ_INLINE,
  WRITE_DIRECT,
  WRITE_INLINE,
} from '../../protocol/procedures/data.js';
import { type Reference, reference, WANTS_REFERENCE } from '../../protocol/references.js';
import { refuseOnError, refuseUnless, Status, statusOfErrno } from '../../protocol/status.js';
import { directBuffer, Stability } from '../../protocol/types.js';
import { alignUp, getUint64, Writer as MessageWriter } from '../../protocol/wire.js';
import { type DirectTarget, type StoreFile } from '../../storage/store.js';
import { type Outcome } from '../../transport/engine.js';
import { END_OF_FILE } from '../../transport/records.js';
import { type Direction, withFile } from '../files/file-use.js';
import { type FileUse, Open } from '../files/opens.js';
import { type Writer } from '../files/writer.js';
import { type Handler, type Request } from '../request.js';

const RANGE = READ_INLINE.arguments.offsets; // the start of all four
const DIRECT_READ = READ_DIRECT.arguments.offsets;
const INLINE_WRITE = WRITE_INLINE.arguments.offsets;
const DIRECT_WRITE = WRITE_DIRECT.arguments.offsets;
const READ_RESULT = READ_DIRECT.result.offsets;
const WRITE_RESULT = WRITE_DIRECT.result.offsets;
const BUFFER = directBuffer.offsets;

function uint32(request: Request, offset: number): number {
  return request.input.view.getUint32(request.at + offset, request.session.littleEndian);
}

function safeUint64(request: Request, offset: number): number {
  const value = getUint64(request.input.view, request.at + offset, request.session.littleEndian);
  refuseUnless(value <= Number.MAX_SAFE_INTEGER);
  return value;
}

/** The request's buffers, cut to its length or to the most that one transfer moves. */
function targetOf(request: Request, referenceAt: number): DirectTarget {
  const { target, server } = request.session;
  const { buffers } = target;
  const room = request.end - request.at;
  const arrayAt = uint32(request, referenceAt);
  refuseUnless(arrayAt + 4 <= room);
  const count = uint32(request, arrayAt);
  refuseUnless(count === 0 || arrayAt + 8 + count * directBuffer.size <= room);

  const length = Math.min(uint32(request, RANGE.length), server.limits.transferBytes);
  buffers.clear();
  for (let index = 0; index < count && buffers.totalBytes < length; index++) {
    const at = arrayAt + 8 + index * directBuffer.size;
    const used = Math.min(uint32(request, at + BUFFER.length), length - buffers.totalBytes);
    buffers.add(safeUint64(request, at + BUFFER.address), used, uint32(request, at + BUFFER.key));
  }
  refuseUnless(buffers.totalBytes === length);
  return target;
}

/** Returns the position. Nothing may fail between this and the store's call. */
function begin(request: Request, use: FileUse, file: StoreFile | Writer, hintAt: number): number {
  const position = safeUint64(request, RANGE.position);
  const hint = uint32(request, hintAt);
  use.transfers.enter();
  request.use = use;
  request.file = file;
  request.unwantedFrom = hint !== 0 && isUnwanted(hint) ? position : -1;
  request.wantedAt = (hint & WANTS_REFERENCE) === 0 ? -1 : position;
  return position;
}

/** If the read has asked for one, and its reply has room. Call it before the reply is begun. */
function referenceFor(
  { session, use, wantedAt }: Request,
  resultBytes: number,
): Reference | undefined {
  if (wantedAt < 0 || !(use instanceof Open)) return undefined;
  const bytes = HEADER_BYTES + alignUp(resultBytes, 8) + reference.size;
  if (bytes > session.terms.maxResponseBytes) return undefined;
  return session.server.lender.referenceFor(session, use, wantedAt);
}

function finishRead(request: Request, outcome: Outcome, isInline: boolean): void {
  const { error, memory, payloadAt, payloadBytes } = outcome;
  if (error !== 0) {
    request.replyStatus(statusOfErrno(error));
    return;
  }
  const { connection, littleEndian, traffic } = request.session;
  const { view, bytes } = connection.output;
  let length = isInline ? READ_INLINE.result.size + payloadBytes : READ_DIRECT.result.size;
  const given = referenceFor(request, length);
  const at = request.beginReply();
  view.setUint32(at + READ_RESULT.endOfFile, outcome.flags & END_OF_FILE, littleEndian);
  view.setUint32(at + READ_RESULT.length, outcome.value, littleEndian);
  if (isInline)
    memory.bytes.copy(bytes, at + READ_INLINE.result.size, payloadAt, payloadAt + payloadBytes);
  else view.setInt32(at + READ_RESULT.checksum, outcome.checksum, true);
  if (given) {
    const writer = new MessageWriter(connection.output, at + length, Infinity, littleEndian);
    writeSection(writer, reference, given);
    length = writer.end - at;
  }
  request.session.noteRead(outcome.value);
  if (traffic) {
    traffic.reads++;
    traffic.bytesRead += outcome.value;
  }
  request.sendReply(Status.OK, at, length);
}

function finishInlineRead(request: Request, outcome: Outcome): void {
  finishRead(request, outcome, true);
}

function finishDirectRead(request: Request, outcome: Outcome): void {
  finishRead(request, outcome, false);
}

function prepareWrite(request: Request, file: Writer): void {
  const stability = uint32(request, INLINE_WRITE.stability);
  refuseUnless(stability <= Stability.FILE_SYNC);
  request.onTransferred =
    stability === Stability.UNSTABLE ? finishUnstableWrite : finishStableWrite;
  // Taken before the write, so that a loss while it runs shows as a change afterwards.
  request.verifier = file.verifier;
}

function replyToWrite(request: Request, length: number, stability: number): void {
  const { connection, littleEndian, traffic } = request.session;
  const at = request.beginReply();
  const { view, bytes } = connection.output;
  view.setUint32(at + WRITE_RESULT.length, length, littleEndian);
  view.setUint32(at + WRITE_RESULT.stability, stability, littleEndian);
  bytes.set(request.verifier as Buffer, at + WRITE_RESULT.verifier);
  request.session.noteWritten(length);
  if (traffic) {
    traffic.writes++;
    traffic.bytesWritten += length;
  }
  request.sendReply(Status.OK, at, WRITE_DIRECT.result.size);
}

function finishUnstableWrite(request: Request, { error, value }: Outcome): void {
  if (error === 0) replyToWrite(request, value, Stability.UNSTABLE);
  else request.replyStatus(statusOfErrno(error));
}

function finishStableWrite(request: Request, { error, value }: Outcome): void {
  const commit = async (): Promise<void> => {
    refuseOnError(error);
    const verifier = await request.session.server.store.commit((request.file as StoreFile).handle);
    refuseUnless(verifier === request.verifier, Status.IO);
    replyToWrite(request, value, Stability.FILE_SYNC);
  };
  // The file stays open for the sync, which may have no other way to reach it.
  (request.use as FileUse).transfers.track(commit).catch((failure: unknown) => {
    request.fail(failure);
  });
}

/** `use` has a reader or a writer, as the direction needs. */
type Start = (request: Request, use: FileUse) => void;

/** For a request whose state id is no open's: it may be the one that needs no open. */
function startUnopened(request: Request, direction: Direction, start: Start): void {
  request.keep();
  const text = (from: number, to: number): string =>
    request.input.bytes.toString('latin1', request.at + from, request.at + to);
  const name = {
    file: text(RANGE.file, RANGE.stateId),
    stateId: text(RANGE.stateId, RANGE.position),
  };
  withFile(request, name, direction, (use) => {
    start(request, use);
  }).catch((error: unknown) => {
    request.fail(error);
  });
}

function byHand(
  procedure: Procedure,
  fixedBytes: number,
  direction: Direction,
  start: Start,
): Handler {
  const run = (request: Request): void => {
    refuseUnless(request.at + fixedBytes <= request.end);
    const open = request.session.opens.find(request.input.view, request.at);
    const file = direction === 'read' ? open?.reader : open?.writer;
    if (open && file) start(request, open);
    else startUnopened(request, direction, start);
  };
  return { procedure, needsSession: true, isForSides: true, run };
}

export const transferHandlers: Handler[] = [
  byHand(READ_INLINE, READ_INLINE.arguments.size, 'read', (request, use) => {
    const file = use.reader as StoreFile;
    const room = request.session.terms.maxResponseBytes - HEADER_BYTES - READ_INLINE.result.size;
    const length = Math.min(uint32(request, RANGE.length), room);
    request.onTransferred = finishInlineRead;
    file.readInline(begin(request, use, file, RANGE.hint), length, request);
  }),

  byHand(READ_DIRECT, DIRECT_READ.buffers + 4, 'read', (request, use) => {
    const file = use.reader as StoreFile;
    const target = targetOf(request, DIRECT_READ.buffers);
    request.onTransferred = finishDirectRead;
    file.readDirect(begin(request, use, file, RANGE.hint), target, request);
  }),

  byHand(WRITE_INLINE, WRITE_INLINE.arguments.size, 'write', (request, use) => {
    const file = use.writer as Writer;
    const isPadded = uint32(request, INLINE_WRITE.padded) !== 0;
    const data = request.inlineData(
      WRITE_INLINE.arguments.size,
      isPadded,
      uint32(request, RANGE.length),
    );
    prepareWrite(request, file);
    file.writeInline(begin(request, use, file, INLINE_WRITE.hint), data, request);
  }),

  byHand(WRITE_DIRECT, DIRECT_WRITE.buffers + 4, 'write', (request, use) => {
    const file = use.writer as Writer;
    const source = targetOf(request, DIRECT_WRITE.buffers);
    // A checksum covers the whole request, so a part of one cannot be checked.
    const isWhole = source.buffers.totalBytes === uint32(request, RANGE.length);
    refuseUnless(isWhole || !source.checksummed, Status.WRITE_TOOBIG);
    const checksum = request.input.view.getUint32(request.at + DIRECT_WRITE.checksum, true);
    prepareWrite(request, file);
    file.writeDirect(begin(request, use, file, DIRECT_WRITE.hint), source, checksum, request);
  }),
];
