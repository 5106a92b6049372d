// On rdma a reference is to a copy in the server's memory, which we fetch with an RDMA READ.
import { performance } from 'node:perf_hooks';

import { EXTENT_BYTES, extentOf, type Reference } from '../../protocol/references.js';
import { RemoteBuffers } from '../../transport/remote-buffers.js';
import { type Piece } from '../io/piece.js';
import { type Holding } from '../recovery/holding.js';
import { type Origin } from '../recovery/reconnector.js';
import { type Session } from '../session/session.js';
import { ReferenceChannel } from './channel.js';
import { type Directory } from './directory.js';

const MAX_REFERENCES = 4096;

interface Entry extends Reference {
  readonly holding: Holding;
  readonly expiresAt: number;
}

export class Copies implements Directory {
  /** By file, and then by position. */
  private readonly files = new Map<Holding, Map<number, Entry>>();
  private readonly oldestFirst = new Set<Entry>();
  private readonly channel: ReferenceChannel;
  private readonly source = new RemoteBuffers();
  /** A reference that was asked for before this is of a channel that has gone. */
  private lostAt = 0;

  constructor(session: Session, origin: Origin) {
    this.channel = new ReferenceChannel(session, origin, () => {
      this.lostAt = performance.now();
      this.files.clear();
      this.oldestFirst.clear();
    });
  }

  isReady(): boolean {
    return this.channel.isOpen();
  }

  learn(holding: Holding, reference: Reference, askedAt: number): boolean {
    const { position, length, address, lifetimeMs } = reference;
    const isSound = length <= EXTENT_BYTES && address <= Number.MAX_SAFE_INTEGER - EXTENT_BYTES;
    if (!isSound || askedAt <= this.lostAt || !this.channel.isOpen()) return false;
    const [oldest] = this.oldestFirst;
    this.remove(this.files.get(holding)?.get(position));
    if (this.oldestFirst.size >= MAX_REFERENCES) this.remove(oldest);
    const entry = { ...reference, holding, expiresAt: askedAt + lifetimeMs };
    const entries = this.files.get(holding) ?? new Map<number, Entry>();
    this.files.set(holding, entries.set(position, entry));
    this.oldestFirst.add(entry);
    return true;
  }

  read(holding: Holding, piece: Piece): boolean {
    const position = piece.transfer.position + piece.start;
    const entry = this.files.get(holding)?.get(extentOf(position));
    const offset = position % EXTENT_BYTES;
    if (!entry || offset + piece.length > entry.length || performance.now() >= entry.expiresAt)
      return false;
    this.source.clear();
    this.source.add(entry.address + offset, piece.length, entry.key);
    this.channel.read(this.source, {
      onDone({ error, memory, payloadAt, payloadBytes }) {
        if (error !== 0) piece.onReferenceMissed();
        else piece.onReferenceFetched(memory.bytes.subarray(payloadAt, payloadAt + payloadBytes));
      },
    });
    return true;
  }

  noteWrite(holding: Holding): void {
    this.forget(holding);
  }

  forget(holding: Holding): void {
    for (const entry of this.files.get(holding)?.values() ?? []) this.remove(entry);
  }

  close(): void {
    this.channel.close();
  }

  private remove(entry: Entry | undefined): void {
    if (!entry) return;
    const entries = this.files.get(entry.holding);
    this.oldestFirst.delete(entry);
    if (entries?.delete(entry.position) && entries.size === 0) this.files.delete(entry.holding);
  }
}
