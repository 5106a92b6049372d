import { type ByteString } from '../../base/byte-string.js';
import { type ValueOf } from '../../protocol/layout.js';
import { type OPEN } from '../../protocol/procedures/files.js';
import { type FileHandle, NO_STATE_ID, type StateId } from '../../protocol/types.js';
import { WriteTracker } from '../io/write-tracker.js';
import { HeldLocks } from '../locks/held-locks.js';
import { type Asking } from '../references/references.js';

export type OpenTerms = Omit<ValueOf<typeof OPEN.arguments>, 'claim' | 'creation'>;

/** What the client has of one file, and must ask for again if the server forgets it. */
export class Holding {
  /** These two are set when the OPEN is answered. */
  file: FileHandle = '';
  stateId: StateId = NO_STATE_ID;
  /** Several opens of one file may share it. */
  writes = new WriteTracker();
  readonly locks = new HeldLocks();
  /** Where the server offers references to it. */
  asking: Asking | undefined;
  /** It has been closed, but the server has not been told. */
  isAbandoned = false;
  /** The server would not open it again. Its unstable writes are still watched over. */
  isRefused = false;

  constructor(
    /** Undefined for a directory, of which the client has only the handle. */
    readonly terms: OpenTerms | undefined,
    /** Where it was last seen, from the server's root. Undefined for what goes with the server. */
    public names: readonly ByteString[] | undefined,
  ) {}
}
