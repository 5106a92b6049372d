import { constants } from 'node:fs';

import { doNothing } from '../../base/abort.js';
import { DafsError, hasCode } from '../../base/errors.js';
import { Gate } from '../../base/gate.js';
import { cutOut, EVERYTHING, type LockSpan } from '../../base/spans.js';
import { Tally } from '../../base/tally.js';
import { type Grant, type Piece } from '../../client/locks/held-locks.js';
import { type Wish } from '../../client/locks/lock-options.js';
import { type OpenFile } from '../../client/open-file.js';
import { OPEN } from '../../protocol/procedures/files.js';
import { ShareAccess } from '../../protocol/types.js';
import { type MountContext } from '../context.js';
import { type Handle } from './handles.js';
import { openNode } from './opens.js';

/**
 * A process, or an open file description, that locks one file. On the server an open owns locks, so
 * it has one for them alone. As a Grant it bars the file's handles while its locks are lost.
 */
export class LockOwner implements Grant {
  readonly position = 0;
  readonly length = 0;
  readonly autorecovers = false;
  readonly onLost = doNothing;
  /** Its requests that are running. */
  readonly requests = new Tally();
  open: OpenFile | undefined;
  /** What it has lost, and has yet to unlock. */
  lost: { error: DafsError; spans: LockSpan[] } | undefined;
  pid = 0;
  private readonly gate = new Gate();
  private hasEnded = false;

  constructor(
    private readonly mount: MountContext,
    /** Through which it has last locked. */
    public handle: Handle,
    private readonly onLoss: (error: DafsError) => void,
  ) {}

  /** Whether it can take no more locks, and has none. */
  get isSpent(): boolean {
    return this.lost ? this.lost.spans.length === 0 : this.open?.holding.locks.isBarred === true;
  }

  held(span: LockSpan = EVERYTHING): Piece[] {
    return this.open?.holding.locks.within(span) ?? [];
  }

  async lock(wish: Wish): Promise<void> {
    const open = await this.gate.alone(() => this.openFor(wish.isWrite));
    await open.operations.track(() => open.locker.lock(wish, () => Promise.resolve()));
  }

  async unlock(span: LockSpan): Promise<void> {
    if (!this.lost) await this.open?.locker.endWithin(span);
    if (this.lost) this.lost.spans = cutOut(this.lost.spans, span);
  }

  /** Its locks go with its open. */
  async end(): Promise<void> {
    this.hasEnded = true;
    // Nothing is written through this open. The server closes it also when it reports an error, and
    // without a connection the client does so later.
    await this.gate.alone(() => this.open?.close().catch(doNothing));
  }

  private async openFor(isWrite: boolean): Promise<OpenFile> {
    const { open: through, file } = this.handle;
    if (this.hasEnded) throw new DafsError('EBADF');
    try {
      if (!this.open) {
        const flags = isWrite || !through.mode.read ? constants.O_WRONLY : constants.O_RDONLY;
        this.adopt((await openNode(this.mount, through.link, file.node, flags)).open);
      }
      const open = this.open as OpenFile;
      if (isWrite && !open.mode.write) await widen(open);
      return open;
    } catch (error) {
      // flock(2) lets a reader take a write lock. The server does only if it may write.
      throw hasCode(error, 'EACCES', 'EROFS') ? new DafsError('EBADF') : error;
    }
  }

  private adopt(open: OpenFile): void {
    this.open = open;
    open.holding.locks.onLoss = (error, spans) => {
      this.lost = { error, spans: [...(this.lost?.spans ?? []), ...spans] };
      if (!this.hasEnded) this.onLoss(error);
    };
  }
}

/** A second OPEN by the same owner adds to the first. */
async function widen({ link, holding, mode }: OpenFile): Promise<void> {
  const { terms, file } = holding;
  if (!terms) return;
  await link.session.call(OPEN, {
    ...terms,
    access: ShareAccess.WRITE,
    claim: { type: 'handle', file },
    creation: { type: 'none' },
  });
  terms.access |= ShareAccess.WRITE;
  mode.write = true;
}
