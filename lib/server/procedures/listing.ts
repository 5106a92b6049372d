import { type ByteString } from '../../base/byte-string.js';
import { fileAttributes } from '../../protocol/attributes.js';
import { HEADER_BYTES } from '../../protocol/header.js';
import { ARRAY_HEADER_BYTES, type ValueOf } from '../../protocol/layout.js';
import {
  directoryEntries,
  type DirectoryEntry,
  directoryEntry,
  READDIR_DIRECT,
  READDIR_INLINE,
} from '../../protocol/procedures/directories.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { alignUp } from '../../protocol/wire.js';
import { type Store } from '../../storage/store.js';
import { answerOf } from '../readable.js';
import { type Handler } from '../request.js';
import { deliver, MAX_DIRECT_BYTES } from './direct.js';
import { handle } from './handle.js';

/** What a listing knows without looking at each entry. */
const KNOWN_BY_NAME = fileAttributes.bitmapOf(['hasNamedAttributes', 'type', 'fileId']);
const OWNERS = fileAttributes.bitmapOf(['owner', 'group']);
/** Two strings of at most ten digits. */
const OWNERS_BYTES = 32;
/** The length of a name, and the padding after it. */
const NAME_OVERHEAD_BYTES = 4 + 7;

async function page(
  store: Store,
  { file, cookie, verifier, wanted }: ValueOf<typeof READDIR_INLINE.arguments>,
  roomBytes: number,
): Promise<{ verifier: ByteString; ended: boolean; entries: DirectoryEntry[] }> {
  const attributeBytes =
    alignUp(fileAttributes.fixedBytes(wanted), 8) + ((wanted & OWNERS) === 0n ? 0 : OWNERS_BYTES);
  refuseUnless(cookie !== 1n && cookie !== 2n, Status.BAD_COOKIE);
  refuseUnless(roomBytes >= ARRAY_HEADER_BYTES, Status.READDIR_NOSPC);
  const found = await store.list(file, {
    cookie,
    verifier,
    budgetBytes: roomBytes - ARRAY_HEADER_BYTES,
    entryBytes: directoryEntry.size + attributeBytes + NAME_OVERHEAD_BYTES,
    withAttributes: (wanted & ~KNOWN_BY_NAME) !== 0n,
  });
  refuseUnless(found.ended || found.entries.length > 0, Status.READDIR_NOSPC);
  const entries = found.entries.map(({ name, cookie: next, attributes }) => ({
    cookie: next,
    attributes: answerOf(wanted, attributes),
    name,
  }));
  return { verifier: found.verifier, ended: found.ended, entries };
}

export const listingHandlers: Handler[] = [
  handle(READDIR_INLINE, (input, { session, store }) => {
    const most = Math.min(input.maxBytes, session.terms.maxResponseBytes - HEADER_BYTES);
    return page(store, input, most - READDIR_INLINE.result.size);
  }),

  handle(READDIR_DIRECT, async (input, { session, store }) => {
    const offered = input.buffers.reduce((sum, { length }) => sum + length, 0);
    const { verifier, ended, entries } = await page(
      store,
      input,
      Math.min(input.maxBytes, offered, MAX_DIRECT_BYTES),
    );
    return {
      verifier,
      ended,
      checksum: await deliver(session, directoryEntries, entries, input.buffers),
    };
  }),
];
