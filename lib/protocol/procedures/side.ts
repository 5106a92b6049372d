// Side sessions, an extension: further connections on which other processes read and write files
// that a session has open, and can do nothing else.
import { opaque, safeU64, struct, u32, nothing, type ValueOf } from '../layout.js';
import { procedure } from '../procedure.js';
import { fileHandle, stateId, verifier } from '../types.js';
import { TOKEN_BYTES } from './session.js';

const token = opaque(TOKEN_BYTES);

/** Gives what lets one connection become a side session of this one. */
export const INVITE_SIDE = procedure(1010, 'special', nothing, struct({ token, proof: token }));

/** The only request before a side session's reads and writes. The proof shows that it is the same server. */
export const JOIN_SIDE = procedure(
  1011,
  'special',
  struct({ token }),
  struct({ proof: token, messageBytes: u32, transferBytes: u32 }),
);

/** Answers when nothing of that side session can still land. */
export const END_SIDE = procedure(1012, 'special', struct({ token }), nothing);

/** A pass takes the place of the state id on side sessions, for reading or for writing. */
export const GRANT_PASS = procedure(
  1013,
  'simple',
  struct({ file: fileHandle, stateId, access: u32 }),
  struct({ pass: stateId, verifier }),
);

/** Answers when no transfer with the pass is running. */
export const REVOKE_PASS = procedure(1014, 'simple', struct({ pass: stateId }), nothing);

/** What this session's side sessions have moved. */
export const COUNT_SIDES = procedure(
  1015,
  'simple',
  nothing,
  struct({ reads: safeU64, bytesRead: safeU64, writes: safeU64, bytesWritten: safeU64 }),
);

export type Traffic = ValueOf<typeof COUNT_SIDES.result>;

export function noTraffic(): Traffic {
  return { reads: 0, bytesRead: 0, writes: 0, bytesWritten: 0 };
}
