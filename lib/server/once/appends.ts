// Appends. All that have queued for a file while the last ones ran share one write and their syncs.
import { crc32 } from 'node:zlib';

import { type Span } from '../../base/spans.js';
import { type ValueOf } from '../../protocol/layout.js';
import { APPEND_INLINE } from '../../protocol/procedures/data.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { MAX_TRANSFER_BYTES, Stability } from '../../protocol/types.js';
import { appendBytes, sizeOf } from '../../storage/file-bytes.js';
import { type Change } from '../clients/known-client.js';
import { type ServerContext } from '../context.js';
import { type FileState } from '../files/file-states.js';
import { type Writer } from '../files/writer.js';
import { prepareWrite } from '../locks/protection.js';
import { type Request } from '../request.js';
import { record, recordOutcome, retract, spotOf } from './intents.js';

type Result = ValueOf<typeof APPEND_INLINE.result>;

export interface Append {
  readonly request: Request;
  readonly writer: Writer;
  readonly data: Uint8Array;
  resolve(result: Result): void;
  reject(error: unknown): void;
}

/** A kill or a power cut ends a write at a multiple of this. */
const PAGE_BYTES = 4096;

/** The parts of a span that each lie in one page. */
export function pagesOf({ start, end }: Span): Span[] {
  const pages: Span[] = [];
  for (let at = start; at < end; at = (pages.at(-1) as Span).end)
    pages.push({ start: at, end: Math.min(at - (at % PAGE_BYTES) + PAGE_BYTES, end) });
  return pages;
}

/** Each append of a group with the result that it has if the group starts at `position`. */
function placed(group: readonly Append[], position: number, verifier: Buffer): [Append, Result][] {
  let next = position;
  return group.map((each) => {
    next += each.data.length;
    return [
      each,
      {
        position: next - each.data.length,
        verifier: verifier.toString('latin1'),
        stability: Stability.FILE_SYNC,
      },
    ];
  });
}

/** Rejects only if none of it has been written. Otherwise it settles each append. */
async function writeGroup(
  { store, state: all, counters }: ServerContext,
  group: readonly Append[],
  size: number,
): Promise<void> {
  // What a user appends must not keep set-id bits or pass a quota because root came first.
  const humblest = group.find(({ writer }) => writer.file.isUnprivileged) ?? group[0];
  const { file, handle, verifier } = (humblest as Append).writer;
  const state = all.of(handle);
  if (state.isShortOfSpace) await state.checkRoom();
  let position = size;
  let isWhole = true;
  try {
    if (state.isDurable) {
      for (const [{ request, data }, result] of placed(group, size, verifier)) {
        const [start, length] = [result.position, data.length];
        const sums = pagesOf({ start, end: start + length }).map((page) =>
          crc32(data.subarray(page.start - start, page.end - start)),
        );
        const intent = {
          kind: 'appended',
          target: spotOf(store, handle),
          position: start,
          length,
          sums,
        } as const;
        record(request, handle, Status.OK, request.encode(APPEND_INLINE, result), intent);
      }
      await state.flush();
    }
    position = await appendBytes(file, Buffer.concat(group.map(({ data }) => data)));
  } catch (error) {
    isWhole = false;
    if (!(error instanceof Refusal && error.status === Status.IN_DOUBT)) {
      for (const { request } of group) retract(request);
      await recordOutcome(state, handle);
      throw error;
    }
  }
  for (const { request, data } of group) request.session.noteWritten(data.length);
  counters.appendSyncs++;
  const isStable =
    isWhole && (await (async () => (await store.commit(handle)) === verifier)().catch(() => false));
  const results = placed(group, position, verifier);
  if (state.isDurable) {
    for (const [{ request }, result] of results)
      record(
        request,
        handle,
        isStable ? Status.OK : Status.IN_DOUBT,
        isStable ? request.encode(APPEND_INLINE, result) : '',
      );
    await recordOutcome(state, handle);
  }
  for (const [append, result] of results) {
    if (isStable) append.resolve(result);
    else append.reject(new Refusal(Status.IN_DOUBT));
  }
}

async function runGroup(
  server: ServerContext,
  file: FileState,
  candidates: readonly Append[],
): Promise<void> {
  const changes: Change[] = [];
  const group: Append[] = [];
  try {
    const size = await sizeOf(server.store, file.file);
    let end = size;
    for (const append of candidates) {
      try {
        refuseUnless(end + append.data.length <= Number.MAX_SAFE_INTEGER, Status.FBIG);
        changes.push(append.writer.begin());
        if (file.hasUndo)
          await prepareWrite(append.writer.use, [{ start: end, end: end + append.data.length }]);
        group.push(append);
        end += append.data.length;
      } catch (error) {
        append.reject(error);
      }
    }
    if (group.length > 0) await writeGroup(server, group, size);
  } catch (error) {
    // One may not fit on the disk, where another does.
    if (group.length > 1) for (const append of group) await runGroup(server, file, [append]);
    else for (const append of candidates) append.reject(error);
  } finally {
    for (const change of changes) change.end();
  }
}

function takeGroup(queue: Append[]): Append[] {
  let bytes = 0;
  const over = queue.findIndex(({ data }) => (bytes += data.length) > MAX_TRANSFER_BYTES);
  return queue.splice(0, over < 0 ? queue.length : over);
}

function schedule(server: ServerContext, state: FileState): void {
  void state.writeGate.alone(async () => {
    await Promise.resolve(); // those that have arrived together go together
    const group = takeGroup(state.appends);
    if (state.appends.length > 0) schedule(server, state);
    await runGroup(server, state, group);
  });
}

export function append(request: Request, writer: Writer, data: Uint8Array): Promise<Result> {
  const { server } = request.session;
  const { state } = writer.use;
  refuseUnless(!server.store.isAttribute(state.file), Status.NOTSUPP);
  return new Promise((resolve, reject) => {
    if (state.appends.push({ request, writer, data, resolve, reject }) === 1)
      schedule(server, state);
  });
}
