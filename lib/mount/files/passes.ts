import { performance } from 'node:perf_hooks';

import { type ByteString } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { Gate } from '../../base/gate.js';
import { GRANT_PASS, REVOKE_PASS } from '../../protocol/procedures/side.js';
import { ShareAccess, type StateId } from '../../protocol/types.js';
import { type Connection } from '../../transport/connection.js';
import { type Handle } from './handles.js';
import { type SharedFile } from './shared-file.js';

const FIRST_PAUSE_MS = 1000;

export interface Pass {
  readonly handle: Handle;
  readonly isWrite: boolean;
  readonly id: StateId;
  /** It is good for as long as this lasts. */
  readonly connection: Connection;
  readonly verifier: ByteString;
}

/**
 * What lets the preloaded library read and write one file past the kernel. A page in the kernel's
 * cache would miss such a write, and such a read would miss a page that a mapping has changed. So
 * while the file is open for writing, it has either passes or pages.
 */
export class Passes {
  private all: Pass[] = [];
  private readonly gate = new Gate();
  private pauseMs = FIRST_PAUSE_MS;
  private pausedUntil = 0;

  constructor(private readonly file: SharedFile) {}

  get allowWrites(): boolean {
    return this.all.some(({ isWrite }) => isWrite);
  }

  async grant(handle: Handle, isWrite: boolean): Promise<Pass> {
    const { file } = this;
    const { link } = handle.open;
    const hasPages = (): boolean => file.hasWriters && file.pages.mayBeCached;
    handle.open.checkAllowed(isWrite);
    // Outside the gate: this waits for reads, which wait for the gate.
    if (hasPages() && performance.now() >= this.pausedUntil) await file.pages.drop();
    return this.gate.alone(async () => {
      if (hasPages()) throw new DafsError('EBUSY');
      const known = this.all.find((each) => each.handle === handle && each.isWrite === isWrite);
      if (known?.connection === link.session.connection) return known;
      if (known) this.drop(known);
      const { pass: id, verifier } = await link.session.call(GRANT_PASS, {
        file: handle.open.handle,
        stateId: handle.open.stateId,
        access: isWrite ? ShareAccess.WRITE : ShareAccess.READ,
      });
      const pass = { handle, isWrite, id, connection: link.session.connection, verifier };
      if (!file.handles.has(handle)) throw new DafsError('EBADF');
      this.all.push(pass);
      if (isWrite) handle.open.writes.noteUnstable(verifier);
      if (isWrite) file.pages.dropAttributes();
      return pass;
    });
  }

  /** Gives what must be waited for. A file that is mapped or streamed soon stays with the kernel. */
  giveWayToPages(): Promise<void> | undefined {
    if (!this.file.hasWriters || (this.all.length === 0 && this.gate.isIdle)) return undefined;
    const now = performance.now();
    if (now >= this.pausedUntil && this.all.some(isLive)) {
      this.pausedUntil = now + this.pauseMs;
      this.pauseMs *= 4;
    }
    return this.revokeAll();
  }

  revokeAll(): Promise<void> {
    return this.revoke(() => true);
  }

  /** Before a sync, so that the file is clean after it. */
  revokeWrites(): Promise<void> {
    return this.revoke(({ isWrite }) => isWrite);
  }

  /** For a handle that is being closed, which ends its passes. */
  forget(handle: Handle): void {
    for (const pass of this.all) if (pass.handle === handle) this.drop(pass);
    if (this.file.handles.size > 0) return;
    this.pauseMs = FIRST_PAUSE_MS;
    this.pausedUntil = 0;
  }

  private revoke(matches: (pass: Pass) => boolean): Promise<void> {
    const revoke = async (pass: Pass): Promise<void> => {
      // Also one of a lost connection: the answer shows that the server has let go of that.
      const { session } = pass.handle.open.link;
      if (!session.failure) await session.call(REVOKE_PASS, { pass: pass.id });
      this.drop(pass);
    };
    return this.gate.alone(async () => {
      await Promise.all(this.all.filter(matches).map(revoke));
    });
  }

  private drop(pass: Pass): void {
    if (!this.all.includes(pass)) return;
    this.all = this.all.filter((each) => each !== pass);
    // It may have been used since a sync that began before it was granted.
    if (pass.isWrite) pass.handle.open.writes.noteUnstable(pass.verifier);
  }
}

function isLive({ handle, connection }: Pass): boolean {
  const { session } = handle.open.link;
  return connection === session.connection && !session.loss;
}
