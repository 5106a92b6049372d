import { randomInt } from 'node:crypto';

import { doNothing } from '../base/abort.js';
import { type ByteString, toBuffer } from '../base/byte-string.js';
import { Tally } from '../base/tally.js';
import { refuseUnless, Status } from '../protocol/status.js';
import { type FileHandle, ShareAccess, type StateId } from '../protocol/types.js';
import { type StoreFile } from '../storage/store.js';
import { type OpenFiles } from './open-files.js';

// A read or write starts with the file's handle and then its state id, which is a slot in the
// table and a number that tells this use of the slot from the others.
const SLOT_AT = 64;
const NAME_WORDS = 18;

/** What reads and writes go through. */
export interface FileUse {
  reader: StoreFile | undefined;
  writer: StoreFile | undefined;
  /** The file is not closed before these have ended. */
  readonly transfers: Tally;
}

/** What one owner has of one file. */
export class Open implements FileUse {
  reader: StoreFile | undefined;
  writer: StoreFile | undefined;
  readonly transfers = new Tally();
  /** The handle and the state id, for comparing without making strings. */
  readonly words = new Int32Array(NAME_WORDS);
  readonly stateId: StateId;

  constructor(
    readonly key: string,
    readonly slot: number,
    readonly file: FileHandle,
  ) {
    const bytes = Buffer.from(this.words.buffer);
    bytes.write(file, 'latin1');
    bytes.writeUint32LE(slot, SLOT_AT);
    bytes.writeUint32LE(randomInt(1, 2 ** 32), SLOT_AT + 4);
    this.stateId = bytes.toString('latin1', SLOT_AT);
  }
}

/** A session's open files. */
export class OpenTable {
  private readonly slots: (Open | undefined)[] = [];
  private readonly freeSlots: number[] = [];
  private readonly byOwner = new Map<string, Open>();

  constructor(private readonly all: OpenFiles) {}

  /** A second open by the same owner adds its access to the first, and shares its state id. */
  add(owner: ByteString, file: StoreFile, access: number): Open {
    const key = file.handle + owner;
    let open = this.byOwner.get(key);
    if (!open) {
      open = new Open(key, this.freeSlots.pop() ?? this.slots.length, file.handle);
      this.slots[open.slot] = open;
      this.byOwner.set(key, open);
      this.all.add(open);
    }
    if ((access & ShareAccess.READ) !== 0) open.reader ??= file;
    if ((access & ShareAccess.WRITE) !== 0) open.writer ??= file;
    if (open.reader !== file && open.writer !== file) file.close().catch(doNothing);
    return open;
  }

  /** The open whose handle and state id stand at `at`. */
  find(view: DataView, at: number): Open | undefined {
    const open = this.slots[view.getUint32(at + SLOT_AT, true)];
    if (!open) return undefined;
    for (let word = 0; word < NAME_WORDS; word++) {
      if (open.words[word] !== view.getInt32(at + word * 4, true)) return undefined;
    }
    return open;
  }

  /** Throws a Refusal. */
  get(handle: FileHandle, stateId: StateId): Open {
    const open = this.slots[toBuffer(stateId).readUint32LE()];
    refuseUnless(open?.stateId === stateId && open.file === handle, Status.BAD_STATEID);
    return open;
  }

  /** Lets the transfers that have begun finish first. */
  async close(open: Open, abandoned = false): Promise<void> {
    this.slots[open.slot] = undefined;
    this.freeSlots.push(open.slot);
    this.byOwner.delete(open.key);
    await open.transfers.idle();
    this.all.remove(open);
    const files = [...new Set([open.reader, open.writer])].filter((file) => file !== undefined);
    await Promise.all(files.map((file) => file.close(abandoned)));
  }

  async abandonAll(): Promise<void> {
    await Promise.allSettled([...this.byOwner.values()].map((open) => this.close(open, true)));
  }
}
