import { type Reference } from '../../protocol/references.js';
import { type Open } from '../files/opens.js';

/** What one session may read of one open file without asking. */
export interface Loan {
  readonly open: Open;
  /** To data around `position`, if one can be given now. The file is not being changed. */
  referenceTo(position: number): Reference | undefined;
  /** When it returns, no reference given so far leads to data any more. */
  withdraw(): void;
  /** Follows `withdraw` where there will be no more references. */
  end?(): void;
}

/** A session's loans, by the means of its transport. */
export abstract class Borrower<Kind extends Loan = Loan> {
  readonly loans = new Map<Open, Kind>();

  constructor(
    /** Withdraws a loan, and forgets it. */
    private readonly recall: (loan: Loan) => void,
  ) {}

  /** Undefined if it cannot have another now. */
  protected abstract begin(open: Open): Kind | undefined;

  loanOf(open: Open): Loan | undefined {
    const loan = this.loans.get(open) ?? this.begin(open);
    if (loan) this.loans.set(open, loan);
    return loan;
  }

  end(open: Open): void {
    const loan = this.loans.get(open);
    this.loans.delete(open);
    if (loan) this.recall(loan);
    loan?.end?.();
  }

  close(): void {
    for (const open of this.loans.keys()) this.end(open);
  }
}
