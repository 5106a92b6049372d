import { type ByteString } from '../base/byte-string.js';
import { type Clock } from '../base/clock.js';
import { type CreditBudget } from '../protocol/credit-budget.js';
import { type Namespace } from '../storage/namespace.js';
import { type Admission } from './admission.js';
import { type OpenFiles } from './open-files.js';
import { type ServerStats } from './server.js';
import { type Session } from './session.js';
import { type Upgrades } from './upgrades.js';

export type Counters = Pick<
  ServerStats,
  'requests' | 'bytesRead' | 'bytesWritten' | 'gatheredWrites' | 'notices'
>;

/** What all of a server's sessions share. */
export interface ServerContext {
  readonly store: Namespace;
  readonly clock: Clock;
  readonly budget: CreditBudget;
  readonly admission: Admission;
  readonly upgrades: Upgrades;
  readonly openFiles: OpenFiles;
  /** Those that have connected, by id. */
  readonly sessions: Map<ByteString, Session>;
  readonly counters: Counters;
  /** Hears of a fault in the server itself. The request is answered with SERVERFAULT. */
  readonly onFault: (error: unknown) => void;
}
