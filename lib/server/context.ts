import { type ByteString } from '../base/byte-string.js';
import { type Clock } from '../base/clock.js';
import { type Gates } from '../base/gate.js';
import { type CreditBudget } from '../protocol/credit-budget.js';
import { type Namespace } from '../storage/namespace.js';
import { type Admission } from './auth/admission.js';
import { type ExportRules } from './auth/rights.js';
import { type Cell } from './cell.js';
import { type Claims } from './clients/claims.js';
import { type Clients } from './clients/clients.js';
import { type Grace } from './clients/grace.js';
import { type Fences } from './fences.js';
import { type FileStates } from './files/file-states.js';
import { type Holds } from './holds.js';
import { type Handshakes } from './limits/handshakes.js';
import { type Limits } from './limits/limits.js';
import { type Quotas } from './limits/quotas.js';
import { type Locks } from './locks/locks.js';
import { type ResponseCache } from './once/responses.js';
import { type Lender } from './references/lender.js';
import { type Session } from './session.js';
import { type Invitation } from './sides.js';
import { type ServerState } from './state/server-state.js';
import { type Upgrades } from './upgrades.js';
import { type Log } from './watch/log.js';
import { type Meter } from './watch/meter.js';
import { type ServerStats } from './watch/stats.js';

export type Counters = Pick<
  ServerStats,
  | 'requests'
  | 'bytesRead'
  | 'bytesWritten'
  | 'gatheredWrites'
  | 'notices'
  | 'appendSyncs'
  | 'refusedLogins'
  | 'replays'
  | 'expiredLeases'
>;

/** What all of a server's sessions share. */
export interface ServerContext {
  /** With the server's own permissions, and no rules. A request has a `store` of its own. */
  readonly store: Namespace;
  /** By the name of the export. */
  readonly rules: ReadonlyMap<ByteString, ExportRules>;
  readonly state: ServerState;
  readonly clock: Clock;
  readonly leaseMs: number;
  readonly budget: CreditBudget;
  readonly admission: Admission;
  readonly limits: Limits;
  readonly handshakes: Handshakes;
  readonly quotas: Quotas;
  readonly upgrades: Upgrades;
  readonly cell: Cell | undefined;
  readonly holds: Holds;
  /** From being accepted until all their work has ended. */
  readonly accepted: ReadonlySet<Session>;
  /** Those that have connected, by id. */
  readonly sessions: Map<ByteString, Session>;
  /** To become a side session, by token. */
  readonly invitations: Map<ByteString, Invitation>;
  readonly clients: Clients;
  readonly claims: Claims;
  readonly grace: Grace;
  readonly files: FileStates;
  readonly locks: Locks;
  readonly fences: Fences;
  readonly lender: Lender;
  readonly responses: ResponseCache;
  /** By a directory's handle and then a name. Each name changes one request at a time. */
  readonly names: Gates;
  readonly counters: Counters;
  readonly meter: Meter;
  readonly log: Log;
  /** The users who may see all that the server is doing. */
  readonly monitors: readonly string[];
  /** Hears of a fault in the server itself. The request is answered with SERVERFAULT. */
  readonly onFault: (error: unknown) => void;
}
