import { checkSignal, unlessAborted } from '../base/abort.js';
import { DafsError } from '../base/errors.js';
import { type Tally } from '../base/tally.js';
import { type Link } from '../client/link.js';
import { type Callers } from './callers.js';
import { type Handles } from './files/handles.js';
import { type Ledgers } from './files/ledger.js';
import { type SecondTries } from './files/second-tries.js';
import { type Junctions } from './junctions.js';
import { type Kernel } from './kernel.js';
import { type Listing } from './listing.js';
import { type Node, type Nodes } from './nodes.js';
import { type Remote } from './remote.js';
import { type Request } from './request.js';

/** What all of a mount's requests share. */
export interface MountContext {
  /** For how long the kernel may keep attributes. With 0 it keeps no data either. */
  readonly cacheMs: number;
  /** The same for names. */
  readonly namesMs: number;
  readonly kernel: Kernel;
  readonly callers: Callers;
  readonly nodes: Nodes;
  readonly remote: Remote;
  readonly junctions: Junctions;
  readonly handles: Handles;
  readonly listings: Map<number, Listing>;
  readonly ledgers: Ledgers;
  readonly secondTries: SecondTries;
  /** Changes whose callers have left, and that may yet land. */
  readonly orphans: Tally;
  /** Tells the operator of something that no errno can. */
  warn(message: string, node?: Node): void;
}

/** It throws for a failure. If it ends without an answer, the answer is success. */
export type Handler = (mount: MountContext, request: Request) => Promise<void> | void;

/**
 * Call before a change is sent. It waits, where the caller can still leave without a trace: for the
 * server, and for changes that must not be overtaken.
 */
export function beginChange(
  { orphans }: MountContext,
  request: Request,
  link: Link,
): Promise<void> | undefined {
  if (orphans.count === 0 && !link.session.loss && !request.isAnswered) {
    request.isChanging = true;
    return undefined;
  }
  const wait = async (): Promise<void> => {
    await unlessAborted(orphans.idle(), request.signal);
    await link.connected(request.signal);
    checkSignal(request.signal);
    request.isChanging = true;
  };
  return wait();
}

/**
 * For `catch`, where a change has been made and only its file's new attributes are being fetched. The
 * answer must be success: the kernel would repeat the change after ESTALE, and a program after others.
 */
export function ignoringAfterChange(error: unknown): undefined {
  if (!(error instanceof DafsError)) throw error;
}
