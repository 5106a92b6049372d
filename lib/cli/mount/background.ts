// Runs a mount in a process and a session of its own, where the keyboard's signals do not reach it.
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';

import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import type { Outcome } from '../../mount/mount.js';
import { Failure } from '../failure.js';
import { type Plan } from './flags.js';

export interface Order {
  plan: Plan;
  /** Otherwise it unmounts when we tell it to, or have gone. */
  outlastsUs: boolean;
}

export type Report =
  { path: ByteString } | { shown: string; reason: string } | { outcome: Outcome };

export class BackgroundMount {
  /** Undefined if the process has died. */
  readonly outcome: Promise<Outcome | undefined>;

  private constructor(
    private readonly child: ChildProcess,
    /** The real path of the mount point. */
    readonly path: ByteString,
    reports: Report[],
    closed: Promise<unknown>,
  ) {
    this.outcome = closed.then(() => reports.find((each) => 'outcome' in each)?.outcome);
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  /** `log` is a descriptor for its standard error. Throws a Failure if it cannot mount. */
  static async start(order: Order, log: number | 'ignore'): Promise<BackgroundMount> {
    const child = fork(new URL('daemon.js', import.meta.url), [order.plan.shown.directory], {
      detached: true,
      stdio: ['ignore', 'ignore', log, 'ipc'],
      serialization: 'advanced',
    });
    const reports: Report[] = [];
    // A process that fails sends no report, and the lack of one is reported as its death.
    const closed = Promise.all([once(child, 'exit'), once(child, 'disconnect')]).catch(doNothing);
    child.on('message', (report: Report) => reports.push(report));
    // If the order cannot be sent, there is no report either, so that error can be ignored here.
    child.send(order, doNothing);
    await Promise.race([once(child, 'message'), closed]);
    const [first] = reports;
    if (first && 'path' in first) return new BackgroundMount(child, first.path, reports, closed);
    await closed;
    if (first && 'reason' in first) throw new Failure(first, first.reason);
    throw new Failure({ shown: order.plan.shown.directory }, 'cannot mount: its process has died');
  }

  /** For one that outlasts us. */
  leave(): void {
    if (this.child.connected) this.child.disconnect();
    this.child.unref();
  }

  unmount(): Promise<Outcome | undefined> {
    // If this cannot be sent, the process has gone, and `outcome` says how.
    if (this.child.connected) this.child.send('stop', doNothing);
    return this.outcome;
  }

  /** After `unmount`: waits no longer for programs, or for a server that is away. */
  hurry(): void {
    this.child.kill('SIGTERM');
  }
}
