import { type ByteString, toBuffer } from '../../base/byte-string.js';
import { type ValueOf } from '../../protocol/layout.js';
import { type FileVersion } from '../../protocol/procedures/cell.js';
import { type OPEN } from '../../protocol/procedures/files.js';
import { type FileHandle, NO_STATE_ID, type StateId } from '../../protocol/types.js';
import { WriteTracker } from '../io/write-tracker.js';
import { HeldLocks } from '../locks/held-locks.js';
import { type Asking } from '../references/references.js';

export type OpenTerms = Omit<ValueOf<typeof OPEN.arguments>, 'claim' | 'creation'>;

const NO_NAME: Buffer = Buffer.alloc(0);
const NO_VERSION: FileVersion = { before: 0n, after: 0n };

/** What the client has of one file, and must ask for again if the server forgets it. */
export class Holding {
  /** These three are set when the OPEN is answered, and again if the file goes to another server. */
  file: FileHandle = '';
  stateId: StateId = NO_STATE_ID;
  /** The handle and the state id, as every read and write starts. */
  name = NO_NAME;
  version = NO_VERSION;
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
    /** Where it was last seen, from the link's root. Undefined for what goes with the server. */
    public names: readonly ByteString[] | undefined,
  ) {}

  identify(file: FileHandle, stateId = this.stateId): void {
    this.file = file;
    this.stateId = stateId;
    this.name = toBuffer(file + stateId);
  }
}
