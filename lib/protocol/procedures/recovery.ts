// What a client uses after it has lost its connection (draft section 6.3), and our extensions to it.
import { nothing, opaque, pathname, ref, safeU64, struct, u16, u32 } from '../layout.js';
import { procedure } from '../procedure.js';
import { fileHandle, verifier } from '../types.js';

const sessionId = opaque(8);
const transaction = struct({ sessionId, stream: u16, sequence: u16, procedure: u32 });

export const CHECK_RESPONSE = procedure(110, 'simple', transaction, nothing);

/** The status and the result are those of the request that it names. */
export const FETCH_RESPONSE = procedure(111, 'simple', transaction, nothing);

/** An extension, in DISCARD_RESPONSES: all of the client's sessions before this one, which it ends. */
export const EARLIER_SESSIONS = '\0'.repeat(sessionId.size);

export const DISCARD_RESPONSES = procedure(112, 'special', struct({ sessionId }), nothing);

/** An extension: the client has no more opens or locks to reclaim. It learns what it must keep to. */
export const RECLAIM_COMPLETE = procedure(
  1006,
  'simple',
  nothing,
  struct({ leaseMs: u32, transferBytes: u32, batchRequests: u32, registeredBytes: safeU64 }),
);

/**
 * An extension: makes a handle of an earlier run usable, and gives the file's write verifier.
 * `path` says where the file was, from the server's root.
 */
export const RECALL_HANDLE = procedure(
  1007,
  'simple',
  struct({ file: fileHandle, path: ref(pathname) }),
  struct({ verifier }),
);
