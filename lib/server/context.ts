import { type CreditBudget } from '../protocol/credit-budget.js';
import { type Store } from '../storage/store.js';
import { type Admission } from './admission.js';
import { type Upgrades } from './upgrades.js';

export interface Counters {
  /** Requests received. */
  requests: number;
  bytesRead: number;
  bytesWritten: number;
  openFiles: number;
}

/** What all of a server's sessions share. */
export interface ServerContext {
  readonly store: Store;
  readonly readOnly: boolean;
  readonly budget: CreditBudget;
  readonly admission: Admission;
  readonly upgrades: Upgrades;
  readonly counters: Counters;
  /** Hears of a fault in the server itself. The request is answered with SERVERFAULT. */
  readonly onFault: (error: unknown) => void;
}
