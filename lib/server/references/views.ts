// On shm the client gets a descriptor of the file, and a token that says whether it may read.
import { performance } from 'node:perf_hooks';

import { doNothing } from '../../base/abort.js';
import { type Reference, VIEW_SLOTS } from '../../protocol/references.js';
import { addon } from '../../transport/addon.js';
import { type Connection } from '../../transport/connection.js';
import { type Open } from '../files/opens.js';
import { Borrower, type Loan } from './borrower.js';

/** Before a view must make room for another, so that many files do not chase each other out. */
const MIN_STAY_MS = 10_000;
const LARGEST_NUMBER = 2 ** 30;
/** No reference has this token. It tells the client to keep the descriptor. */
const DORMANT = LARGEST_NUMBER + 1;

class ViewLoan implements Loan {
  readonly since = performance.now();
  /** Zero while the client does not have the descriptor. */
  private token = 0;

  constructor(
    readonly open: Open,
    readonly key: number,
    private readonly views: Views,
  ) {}

  referenceTo(): Reference | undefined {
    if (this.token === 0) return undefined;
    if (this.token === DORMANT) this.setToken(this.views.nextToken());
    const length = Number.MAX_SAFE_INTEGER;
    return { position: 0, length, address: this.token, key: this.key, lifetimeMs: 0 };
  }

  withdraw(): void {
    if (this.token !== 0) this.setToken(DORMANT);
  }

  end(): void {
    this.setToken(0);
  }

  /** False if the descriptor cannot be sent now. */
  offer(view: number): boolean {
    this.setToken(DORMANT);
    return addon().offerView(this.views.connection.id, this.key, view) === true;
  }

  private setToken(token: number): void {
    this.token = token;
    addon().setToken(this.views.connection.id, this.key, token);
  }
}

export class Views extends Borrower<ViewLoan> {
  private lastKey = 0;
  private lastToken = 0;
  private isOpening = false;

  constructor(
    readonly connection: Connection,
    recall: (loan: Loan) => void,
  ) {
    super(recall);
  }

  nextToken(): number {
    return (this.lastToken = (this.lastToken % LARGEST_NUMBER) + 1);
  }

  protected override begin(open: Open): ViewLoan | undefined {
    if (this.isOpening || !open.reader?.withView || !this.makeRoom()) return undefined;
    const taken = new Set([...this.loans.values()].map(({ key }) => key % VIEW_SLOTS));
    do this.lastKey = (this.lastKey % LARGEST_NUMBER) + 1;
    while (taken.has(this.lastKey % VIEW_SLOTS));
    const loan = new ViewLoan(open, this.lastKey, this);
    this.isOpening = true;
    open.reader
      .withView((view) => {
        if (this.loans.get(open) === loan && !loan.offer(view)) this.end(open);
      })
      // Without a view the client reads by requests, which report any error of the file. The loan
      // stays, without a token, so that the file is not tried again.
      .catch(doNothing)
      .finally(() => (this.isOpening = false));
    return loan;
  }

  private makeRoom(): boolean {
    const [oldest] = this.loans.values();
    if (!oldest || this.loans.size < VIEW_SLOTS) return true;
    if (performance.now() - oldest.since < MIN_STAY_MS) return false;
    this.end(oldest.open);
    return true;
  }
}
