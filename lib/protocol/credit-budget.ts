// The responder's side of flow control (draft section 3.2.6.4.2): one fixed number of credits,
// shared out among sessions. Each credit stands for a receive buffer and a request in progress.

export interface CreditPolicy {
  /** The sum of all sessions' credits never exceeds this. */
  total: number;
  /** What a session can count on, however busy the others are. */
  floor: number;
  /** The most for one session. */
  ceiling: number;
}

/** A session's part of the budget. */
export interface CreditAccount {
  /** Nreq. */
  limit: number;
  wish: number;
}

/** Posts or withdraws receives until there are `credits`. Returns how many there can be. */
export type Provision = (credits: number) => number;

export class CreditBudget {
  private free: number;
  private accounts = 0;
  /** How many accounts wish for more than the floor. */
  private hungry = 0;
  /** Never given to sessions above their floor, so that a newcomer need not wait for credits. */
  private readonly reserve: number;

  constructor(private readonly policy: CreditPolicy) {
    this.free = policy.total;
    this.reserve = Math.floor(policy.total / 4);
  }

  get granted(): number {
    return this.policy.total - this.free;
  }

  /** Opens an account with the one credit that every session has, if one is left. */
  open(): CreditAccount | undefined {
    if (this.free === 0) return undefined;
    this.free--;
    this.accounts++;
    return { limit: 1, wish: 1 };
  }

  close(account: CreditAccount): void {
    this.setWish(account, 1);
    this.accounts--;
    this.free += account.limit;
  }

  setWish(account: CreditAccount, desired: number): void {
    if (desired === account.wish) return;
    const { floor, ceiling } = this.policy;
    const wish = Math.min(Math.max(desired, 1), ceiling);
    this.hungry += Number(wish > floor) - Number(account.wish > floor);
    account.wish = wish;
  }

  /** Call once for each response. Moves the limit as the requester will, and returns the target. */
  respond(account: CreditAccount, provision: Provision): number {
    const goal = Math.min(account.wish, this.fairShare());
    const { limit } = account;
    if (goal === limit) return goal;
    if (goal < limit) {
      account.limit--;
      this.free++;
      provision(account.limit);
      return goal;
    }
    const available = Math.max(this.free - this.reserve, this.policy.floor - limit, 0);
    const affordable = Math.min(goal, limit + Math.min(available, this.free));
    if (affordable > limit) account.limit = Math.max(limit, provision(affordable));
    this.free -= account.limit - limit;
    return account.limit;
  }

  private fairShare(): number {
    const { total, floor } = this.policy;
    const aboveFloors = Math.max(total - this.reserve - this.accounts * floor, 0);
    return floor + Math.floor(aboveFloors / Math.max(this.hungry, 1));
  }
}
