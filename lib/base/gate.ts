import { Fifo } from './fifo.js';

export interface GateWatcher {
  /** Before the first is let in. */
  onBusy(): void;
  /** When the last has left. */
  onIdle(): void;
}

/** Lets in many who share, or one alone, in their order of arrival. */
export class Gate {
  /** Counts how many times the last holder has released the gate. */
  passes = 0;
  private sharers = 0;
  private isTaken = false;
  private readonly waiting = new Fifo<{ isAlone: boolean; enter: () => void }>();

  constructor(private readonly watcher?: GateWatcher) {}

  get isIdle(): boolean {
    return this.sharers === 0 && !this.isTaken;
  }

  get isAwaited(): boolean {
    return this.waiting.length > 0;
  }

  /** Enters, unless that would mean waiting. Follow with `leave`. */
  tryShare(): boolean {
    if (this.isTaken || this.waiting.length > 0) return false;
    if (this.sharers++ === 0) this.watcher?.onBusy();
    return true;
  }

  /** Calls `enter` the moment that its turn comes, so that nobody overtakes it. Follow with `leave`. */
  share(enter: () => void): void {
    if (this.tryShare()) enter();
    else this.waiting.push({ isAlone: false, enter });
  }

  leave(): void {
    if (--this.sharers === 0) this.admit();
  }

  async alone<T>(work: () => T | Promise<T>): Promise<T> {
    if (this.isIdle && this.waiting.length === 0) {
      this.isTaken = true;
      this.watcher?.onBusy();
    } else {
      await new Promise<void>((enter) => {
        this.waiting.push({ isAlone: true, enter });
      });
    }
    try {
      return await work();
    } finally {
      this.isTaken = false;
      this.admit();
    }
  }

  private admit(): void {
    this.passes++;
    this.sharers++; // one who leaves at once must not start this loop again
    while (this.waiting.peek()?.isAlone === false) {
      this.sharers++;
      this.waiting.shift()?.enter();
    }
    if (--this.sharers > 0) return;
    const next = this.waiting.shift();
    this.isTaken = next !== undefined;
    if (next) next.enter();
    else this.watcher?.onIdle();
  }
}

/** A gate for each key that is in use. */
export class Gates {
  private readonly byKey = new Map<string, Gate>();

  /** All callers take their keys in one order, so none can wait for another in a circle. */
  alone<T>(keys: readonly string[], work: () => Promise<T>): Promise<T> {
    const enter = async ([key, ...rest]: string[]): Promise<T> => {
      if (key === undefined) return work();
      const gate = this.byKey.get(key) ?? new Gate();
      this.byKey.set(key, gate);
      try {
        return await gate.alone(() => enter(rest));
      } finally {
        if (gate.isIdle && this.byKey.get(key) === gate) this.byKey.delete(key);
      }
    };
    return enter([...new Set(keys)].sort());
  }
}
