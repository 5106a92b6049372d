import { checkSignal, doNothing, onAbort } from '../../base/abort.js';
import { DafsError, printable } from '../../base/errors.js';
import { Gate } from '../../base/gate.js';
import { EVERYTHING, type LockSpan } from '../../base/spans.js';
import {
  type Conflict,
  LockOption,
  LOCKT,
  LockType,
  rangeOf,
} from '../../protocol/procedures/locks.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { type Reply, step } from '../../transport/call.js';
import { type OpenFile } from '../open-file.js';
import { isOutage } from '../session/outage.js';
import { resultOf } from '../session/session.js';
import { type Grant, type HeldLocks, isDurable, type Piece } from './held-locks.js';
import { holderOf, type LockConflict, type Wish } from './lock-options.js';
import { type DafsLock, type Ending, GrantedLock } from './lock.js';
import { forfeitStep, lockStep, optionsOf, typeOf, unlockStep } from './steps.js';
import { Waiter } from './turns.js';

/** These say that the server does not take the open for the holder of any lock. */
const NOT_HELD = ['EXPIRED', 'BAD_STATEID', 'BADHANDLE'];

/** One call of `lock()`. */
interface Attempt {
  readonly wish: Wish;
  readonly lock: GrantedLock;
  /** It is too late for a signal: the lock has been granted, or could not be given back if it were. */
  isBinding: boolean;
}

function errorOf({ status, result }: Reply<Conflict | undefined>): DafsError {
  const error = errorOfStatus(status);
  if (!result) return error;
  const holder = holderOf(result);
  const { clientId, type, position, length } = holder;
  const bytes =
    length === Infinity ? `from ${position} on` : `${position} to ${position + length - 1}`;
  const reason = `${error.reason} (a ${type} lock of '${printable(clientId)}' on bytes ${bytes})`;
  return new DafsError(error.code, reason, { status: error.status, holder });
}

/** Takes and releases the locks of one open file. */
export class Locker {
  private readonly held: HeldLocks;
  /** One request at a time, so that client and server see them in the same order. */
  private readonly gate = new Gate();

  constructor(private readonly file: OpenFile) {
    this.held = file.holding.locks;
  }

  /** `end` is what the lock calls to be released. It leads to `this.end`. */
  async lock(
    wish: Wish,
    end: (lock: GrantedLock, how: Ending) => Promise<void>,
  ): Promise<DafsLock> {
    this.checkLockable(wish.isWrite);
    const attempt = { wish, lock: new GrantedLock(wish, end), isBinding: false };
    const taking = wish.waits ? this.takeInTurn(attempt) : this.take(attempt);
    if (!wish.signal) return taking;
    return new Promise((resolve, reject) => {
      const stopListening = onAbort(wish.signal, (error) => {
        if (!attempt.isBinding) reject(error);
      });
      void taking.then(resolve, reject).finally(stopListening);
    });
  }

  async test(wish: Wish): Promise<LockConflict | null> {
    const conflict = await this.findConflict(wish);
    return conflict && { ...holderOf(conflict), broken: conflict.broken };
  }

  /** As `test`, with the range as the server has given it. */
  async findConflict(wish: Wish): Promise<(Conflict & { broken: boolean }) | null> {
    this.checkLockable(false);
    const { link, handle: file, holding } = this.file;
    const input = {
      file,
      type: typeOf(wish),
      owner: holding.terms?.owner ?? '',
      ...rangeOf(wish),
    };
    const { ok, status, result } = await link.session.ask(step(LOCKT, input));
    if (ok) return null;
    if (!result) throw errorOfStatus(status);
    return { ...result, broken: status === Status.LOCK_BROKEN };
  }

  /** Whatever fails, the lock is no longer held afterwards. */
  async end(lock: Grant, how: Ending): Promise<void> {
    await this.awaitWrites();
    await this.gate.alone(() => this.endInTurn(lock, how));
  }

  /** Unlocks bytes, whichever plain locks they belong to. */
  async endWithin({ start, end }: LockSpan): Promise<void> {
    await this.awaitWrites();
    await this.gate.alone(async () => {
      const [first] = this.held.within({ start, end });
      if (first) await this.unlock({ ...first, start, end }, 'release');
    });
  }

  /** For a file that is being closed. Plain locks go with the CLOSE; of the others it takes the server's word. */
  async endAll(): Promise<void> {
    const { held } = this;
    for (const piece of held.within(EVERYTHING)) if (!isDurable(piece)) held.remove(piece);
    const undone = [...held.lost].filter(({ autorecovers }) => autorecovers);
    const grants = new Set([...undone, ...held.within(EVERYTHING).map(({ grant }) => grant)]);
    const outcomes = await Promise.allSettled(
      [...grants].map((grant) => this.end(grant, 'release')),
    );
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  private checkLockable(needsWriting: boolean): void {
    const { mode } = this.file;
    if (mode.directory) throw new DafsError('EISDIR', 'only a regular file can be locked');
    if (needsWriting && !mode.write)
      throw new DafsError(
        'EBADF',
        "a write lock needs the file open for writing; use the flag 'r+', or type: 'read'",
      );
  }

  private awaitWrites(): Promise<unknown> {
    this.file.link.batcher.hurry(this.file);
    return this.file.writes.ended();
  }

  private async take(attempt: Attempt): Promise<DafsLock> {
    const reply = await this.ask(attempt);
    if (!reply.ok) throw errorOf(reply);
    return attempt.lock;
  }

  private async takeInTurn(attempt: Attempt): Promise<DafsLock> {
    const { wish, lock } = attempt;
    const { file } = this;
    const { link, holding } = file;
    const waiter = new Waiter(wish.start);
    const stopListening = onAbort(wish.signal, () => {
      link.turns.wake(waiter);
    });
    let isQueued = false;
    try {
      for (;;) {
        checkSignal(wish.signal);
        if (file.isClosing || link.closing) throw new DafsError('EBADF', 'file closed');
        link.turns.add(waiter, holding.stateId);
        const reply = await this.ask(attempt);
        isQueued = reply.status === Status.DENIED;
        if (reply.ok) return lock;
        if (!isQueued) throw errorOf(reply);
        await link.turns.wait(waiter);
      }
    } finally {
      stopListening();
      link.turns.delete(waiter);
      if (isQueued && !link.reconnector.hasGivenUp) {
        // This fails only with the connection, and the server then drops the client's waits itself.
        link.session.ask(unlockStep(holding, wish, LockType.WITHDRAW)).catch(doNothing);
        link.turns.wakeAt(file.stateId, wish.start); // another waiter may want the same range
      }
    }
  }

  private ask(attempt: Attempt): Promise<Reply<Conflict | undefined>> {
    const { held, file } = this;
    const { wish, lock: grant } = attempt;
    const { start, end, isWrite, isPersistent, autorecovers } = wish;
    const request = lockStep(
      file.holding,
      wish,
      typeOf(wish, wish.waits),
      optionsOf(wish) | (wish.repairs ? LockOption.REPAIR : 0),
    );
    request.observe = ({ ok }) => {
      held.downgrade = undefined;
      if (ok) held.add({ start, end, isWrite, isPersistent, autorecovers, grant });
    };
    return this.gate.alone(async () => {
      const replaced = held.within(wish);
      const written = replaced.filter((piece) => piece.isWrite);
      // What was written before belongs to the lock that it was written under, or to none.
      if (written.length > 0 || autorecovers) await this.awaitWrites();
      if (written.some(isDurable)) await this.syncOrForfeit();
      if (held.refusal) throw held.refusal;
      checkSignal(wish.signal);
      // Releasing a lock that came too late would not bring back what it had taken the place of.
      attempt.isBinding = wish.repairs || replaced.length > 0;
      const downgrade = isWrite ? undefined : { start, end, hasWeakened: false };
      held.downgrade = downgrade;
      const reply = await file.link.session.ask(request).catch((error: unknown) => {
        held.downgrade = undefined;
        throw error;
      });
      if (!reply.ok && downgrade?.hasWeakened)
        await this.forfeit('the server restarted while it was being made a read lock');
      if (reply.ok && !attempt.isBinding && wish.signal?.aborted) {
        await this.endInTurn(grant, 'release');
        checkSignal(wish.signal);
      }
      attempt.isBinding = reply.ok;
      return reply;
    });
  }

  private async endInTurn(lock: Grant, how: Ending): Promise<void> {
    const { held } = this;
    const { isBarred: wasBarred } = held;
    try {
      if (how === 'release' && held.of(lock).some((piece) => piece.isWrite && isDurable(piece)))
        await this.syncOrForfeit();
      // The server's answer counts, also where the client has given the lock up for lost meanwhile.
      let wasHeld = !held.lost.has(lock);
      for (const piece of held.of(lock)) wasHeld &&= await this.unlock(piece, how);
      if (lock.autorecovers && how === 'release' && !wasHeld)
        throw new DafsError(
          'ELOCKLOST',
          'an autorecovery lock was lost, and what was written under it is rolled back',
        );
    } finally {
      const isSettled = held.lost.delete(lock) || (held.isBarred && !wasBarred);
      if (isSettled && held.lost.size === 0) this.acknowledge();
    }
  }

  /** False if the lock had been lost. */
  private async unlock(piece: Piece, how: Ending): Promise<boolean> {
    const { held, file } = this;
    const { session } = file.link;
    const request = unlockStep(
      file.holding,
      piece,
      how === 'rollback' ? LockType.ABORT : typeOf(piece),
    );
    // A plain lock may be another's from the moment that we ask, and so is never reclaimed.
    if (!isDurable(piece)) held.remove(piece);
    request.observe = ({ ok }) => {
      if (ok) held.remove(piece);
    };
    const commits = isDurable(piece) && how === 'release';
    try {
      resultOf(commits ? (await session.change(request))[0] : await session.ask(request));
      return true;
    } catch (error) {
      const { message, status = '' } = error as DafsError;
      // Also if this was the last piece: its reclaim may have been refused as it was being released.
      if (status === 'EXPIRED') held.isBarred = true;
      await this.forfeit(message);
      if (isOutage(error) || NOT_HELD.includes(status)) return false;
      throw error;
    }
  }

  /** A durable lock must not be released as if all had gone well, when writes under it are lost. */
  private async syncOrForfeit(): Promise<void> {
    const { writes } = this.file;
    try {
      if (writes.isDirty) await this.file.sync();
      else writes.report();
    } catch (error) {
      await this.forfeit((error as Error).message);
      throw error;
    }
  }

  private async forfeit(reason: string): Promise<void> {
    const { link, holding } = this.file;
    // This fails only if the connection is lost. The client has already marked the open's locks as
    // lost, so it sends the request again on the next connection.
    if (this.held.lose(reason)) await link.session.ask(forfeitStep(holding)).catch(doNothing);
  }

  /** Nobody waits for it but the file's next lock. Writes follow it in the queue. */
  private acknowledge(): void {
    const { held, file } = this;
    const request = unlockStep(file.holding, EVERYTHING, LockType.ACKNOWLEDGE);
    const unbar = (): void => {
      held.isBarred = false;
    };
    // A server that we have given up on forgets all that we had, and a CLOSE does as well.
    if (file.link.reconnector.hasGivenUp || file.isClosing) {
      if (!file.isClosing) unbar();
      return;
    }
    // This fails only if the client gives the server up, which then forgets the open and its bar.
    const answered = file.link.session.ask({ ...request, observe: unbar }).catch(unbar);
    void this.gate.alone(() => answered);
  }
}
