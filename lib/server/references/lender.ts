// Optimistic DAFS: decides who may have a reference, and takes references back before they are wrong.
import { type ByteString } from '../../base/byte-string.js';
import { type GateWatcher } from '../../base/gate.js';
import { type Reference } from '../../protocol/references.js';
import { type FileHandle } from '../../protocol/types.js';
import { inodeOf } from '../../storage/store.js';
import { type Connection } from '../../transport/connection.js';
import { type ServerContext } from '../context.js';
import { type Open } from '../files/opens.js';
import { type Session } from '../session.js';
import { type Borrower, type Loan } from './borrower.js';
import { Copies, type CopyBudget, LIFETIME_MS } from './copies.js';
import { Views } from './views.js';

/** Files go by their inode here, since two exports can show the same one. */
export class Lender {
  private readonly borrowers = new Map<Session, Borrower>();
  /** The loans whose references may be in use. */
  private readonly standing = new Map<ByteString, Set<Loan>>();
  /** How many write gates are busy. */
  private readonly changing = new Map<ByteString, number>();
  /** Files that were changed while lent, and whether they have been again since the last look. */
  private readonly restless = new Map<ByteString, boolean>();
  private budget: CopyBudget | undefined;

  constructor(private readonly server: ServerContext) {}

  get loanCount(): number {
    return [...this.standing.values()].reduce((sum, loans) => sum + loans.size, 0);
  }

  offers({ connection, terms }: Session, file: FileHandle): boolean {
    return (
      connection.transport !== 'tcp' && !terms.checksums && this.server.store.isOptimistic(file)
    );
  }

  /** For the reply to a read. */
  referenceFor(session: Session, open: Open, position: number): Reference | undefined {
    const { file } = open.state;
    const inode = inodeOf(file);
    const isShm = session.connection.transport === 'shm';
    if (
      !this.offers(session, file) ||
      session.state !== 'authenticated' ||
      open.isClosed ||
      !open.reader ||
      !this.server.fences.admits(open.client, file) ||
      this.changing.has(inode) ||
      // Each change would cost the client its connection for references.
      (!isShm && this.restless.has(inode))
    ) {
      return undefined;
    }
    if (isShm && !this.borrowers.has(session))
      this.borrowers.set(session, new Views(session.connection, this.recall));
    const loan = this.borrowers.get(session)?.loanOf(open);
    const reference = loan?.referenceTo(position);
    if (loan && reference)
      this.standing.set(inode, (this.standing.get(inode) ?? new Set()).add(loan));
    return reference;
  }

  /** Makes `channel` the connection on which an rdma session reads its references. */
  bind(session: Session, channel: Connection): void {
    const { limits, clock, log } = this.server;
    this.forget(session);
    this.budget ??= {
      freeBytes: limits.optimisticBytes,
      onShortage(limit) {
        log.limitReached(limit, 'no more data can be pinned, so optimistic reads send requests');
      },
    };
    this.borrowers.set(session, new Copies(channel, this.budget, clock, this.recall));
  }

  /** For the write gate of a file, through which every change to its data passes. */
  watcherOf(file: FileHandle): GateWatcher | undefined {
    if (!this.server.store.hasOptimistic) return undefined;
    const inode = inodeOf(file);
    return {
      onBusy: () => {
        this.changing.set(inode, (this.changing.get(inode) ?? 0) + 1);
        const loans = this.standing.get(inode);
        if (loans || this.restless.has(inode)) this.noteRestless(inode);
        if (loans) for (const loan of loans) this.recall(loan);
      },
      onIdle: () => {
        const count = (this.changing.get(inode) ?? 1) - 1;
        if (count > 0) this.changing.set(inode, count);
        else this.changing.delete(inode);
      },
    };
  }

  /** For an open that may read no more. */
  endLoansOf(open: Open): void {
    for (const session of open.client.sessions) this.borrowers.get(session)?.end(open);
  }

  /** Call when a fence list has changed. */
  endFencedLoans(): void {
    for (const borrower of this.borrowers.values()) {
      for (const open of borrower.loans.keys())
        if (!this.server.fences.admits(open.client, open.state.file)) borrower.end(open);
    }
  }

  forget(session: Session): void {
    this.borrowers.get(session)?.close();
    this.borrowers.delete(session);
  }

  private readonly recall = (loan: Loan): void => {
    const inode = inodeOf(loan.open.state.file);
    const loans = this.standing.get(inode);
    loan.withdraw();
    if (loans?.delete(loan) && loans.size === 0) this.standing.delete(inode);
  };

  private noteRestless(inode: ByteString): void {
    const look = (): void => {
      if (this.restless.get(inode)) {
        this.restless.set(inode, false);
        this.server.clock.after(LIFETIME_MS, look);
      } else {
        this.restless.delete(inode);
      }
    };
    const isKnown = this.restless.has(inode);
    this.restless.set(inode, true);
    if (!isKnown) look();
  }
}
