// On rdma the client reads registered copies, which never change. One that is withdrawn faults, and
// that breaks the connection, so the client has one for nothing else.
import { performance } from 'node:perf_hooks';

import { type Clock } from '../../base/clock.js';
import { DafsError } from '../../base/errors.js';
import { EXTENT_BYTES, extentOf, type Reference } from '../../protocol/references.js';
import { type DirectBuffer } from '../../protocol/types.js';
import { alignUp } from '../../protocol/wire.js';
import { addon, native } from '../../transport/addon.js';
import { type Connection, type ConnectionHandler } from '../../transport/connection.js';
import { type Open } from '../files/opens.js';
import { Borrower, type Loan } from './borrower.js';

/** Then a copy is compared with the file again, which finds what other programs have changed. */
export const LIFETIME_MS = 1000;
/** A copy that nobody has asked for so long after its lifetime is dropped. */
const SPARE_MS = 2000;
/** Each costs the device an entry, however small it is. */
const LEAST_CHARGE_BYTES = 16 * 1024;

/** Pinned bytes, of all sessions together. */
export interface CopyBudget {
  freeBytes: number;
  /** Is called with the name of the limit whenever a copy cannot be made for lack of memory. */
  onShortage(limit: 'optimisticBytes' | 'memlock'): void;
}

interface Copy {
  readonly buffer: DirectBuffer;
  checkedAt: number;
}

function chargeOf({ length }: DirectBuffer): number {
  return alignUp(length, LEAST_CHARGE_BYTES);
}

class CopyLoan implements Loan {
  /** By where in the file they start. */
  private readonly copies = new Map<number, Copy>();

  constructor(
    readonly open: Open,
    private readonly channel: Connection,
    private readonly budget: CopyBudget,
  ) {}

  get isEmpty(): boolean {
    return this.copies.size === 0;
  }

  referenceTo(position: number): Reference | undefined {
    const start = extentOf(position);
    const file = this.open.reader?.number;
    const now = performance.now();
    const copy =
      file === undefined
        ? undefined
        : (this.renew(file, start, now) ?? this.make(file, start, now));
    const lifetimeMs = Math.floor((copy?.checkedAt ?? 0) + LIFETIME_MS - now);
    return copy && { position: start, ...copy.buffer, lifetimeMs };
  }

  withdraw(): void {
    this.dropCheckedBefore(Infinity);
  }

  dropCheckedBefore(time: number): void {
    for (const [start, copy] of this.copies) if (copy.checkedAt < time) this.drop(start, copy);
  }

  private renew(file: number, start: number, now: number): Copy | undefined {
    const copy = this.copies.get(start);
    if (!copy || now - copy.checkedAt < LIFETIME_MS / 2) return copy;
    if (!addon().copyHolds(this.channel.id, file, start, copy.buffer.key)) {
      this.drop(start, copy);
      return undefined;
    }
    copy.checkedAt = now;
    return copy;
  }

  private make(file: number, start: number, now: number): Copy | undefined {
    if (this.budget.freeBytes < EXTENT_BYTES) {
      this.budget.onShortage('optimisticBytes');
      return undefined;
    }
    try {
      const buffer = native((loaded) =>
        loaded.lendCopy(this.channel.id, file, start, EXTENT_BYTES),
      );
      if (!buffer) return undefined;
      const copy = { buffer, checkedAt: now };
      this.copies.set(start, copy);
      this.budget.freeBytes -= chargeOf(buffer);
      return copy;
    } catch (error) {
      if (!(error instanceof DafsError)) throw error;
      if (error.code === 'ENOMEM') this.budget.onShortage('memlock');
      // Without a copy the client reads by requests, which report any error of the file.
      return undefined;
    }
  }

  private drop(start: number, { buffer }: Copy): void {
    addon().deregister(this.channel.id, buffer.key);
    this.copies.delete(start);
    this.budget.freeBytes += chargeOf(buffer);
  }
}

export class Copies extends Borrower<CopyLoan> implements ConnectionHandler {
  private cancelSweep: (() => void) | undefined;
  private isClosed = false;

  constructor(
    private readonly channel: Connection,
    private readonly budget: CopyBudget,
    private readonly clock: Clock,
    recall: (loan: Loan) => void,
  ) {
    super(recall);
    channel.handler = this;
  }

  onMessage(): void {
    this.close();
  }

  onClose(): void {
    this.close();
  }

  override close(): void {
    this.isClosed = true;
    this.cancelSweep?.();
    this.channel.close();
    super.close();
  }

  protected override begin(open: Open): CopyLoan | undefined {
    if (this.isClosed) return undefined;
    this.cancelSweep ??= this.clock.after(LIFETIME_MS, this.sweep);
    return new CopyLoan(open, this.channel, this.budget);
  }

  private readonly sweep = (): void => {
    for (const loan of this.loans.values()) {
      loan.dropCheckedBefore(performance.now() - LIFETIME_MS - SPARE_MS);
      if (loan.isEmpty) this.end(loan.open);
    }
    this.cancelSweep = this.loans.size > 0 ? this.clock.after(LIFETIME_MS, this.sweep) : undefined;
  };
}
