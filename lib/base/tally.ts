/** Counts work in progress, and tells when none is left. Counting allocates nothing. */
export class Tally {
  private active = 0;
  private waiters: (() => void)[] | undefined;

  get count(): number {
    return this.active;
  }

  enter(): void {
    this.active++;
  }

  leave(): void {
    if (--this.active > 0 || !this.waiters) return;
    for (const resolve of this.waiters) resolve();
    this.waiters = undefined;
  }

  async track<T>(work: () => Promise<T>): Promise<T> {
    this.enter();
    try {
      return await work();
    } finally {
      this.leave();
    }
  }

  idle(): Promise<void> {
    if (this.active === 0) return Promise.resolve();
    return new Promise((resolve) => (this.waiters ??= []).push(resolve));
  }
}
