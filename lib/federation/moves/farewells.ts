// After a fileset has left: gives the new server its parcel, however long that takes, also after a restart.
import { setTimeout as sleep } from 'node:timers/promises';

import { doNothing } from '../../base/abort.js';
import { DafsError } from '../../base/errors.js';
import { type Place } from '../../storage/store.js';
import { type Member } from '../member/member.js';
import { completeMove } from '../namespace/changes.js';

const RETRY_MS = 500;

export class Farewells {
  /** By the old location's path. */
  private readonly running = new Map<string, Promise<void>>();

  constructor(private readonly member: Member) {}

  resumeAll(): void {
    for (const { path, record } of this.member.records.all())
      if (record.kind === 'left' && record.parcel) this.member.background(this.insist(path));
  }

  /** If the first try fails, it says so and goes on trying. */
  async complete(path: Place): Promise<void> {
    try {
      await this.tryOnce(path);
    } catch (error) {
      this.member.background(this.insist(path));
      if (!(error instanceof DafsError)) throw error;
      throw new DafsError(
        error.code,
        `it has left its old server, and will be served when the new one takes it: ${error.reason}`,
      );
    }
  }

  private insist(path: Place): Promise<void> {
    const key = path.join('/');
    const running =
      this.running.get(key) ?? this.keepTrying(path).finally(() => this.running.delete(key));
    this.running.set(key, running);
    return running;
  }

  private async keepTrying(path: Place): Promise<void> {
    const { member } = this;
    for (let told = ''; !member.stopping.aborted;) {
      try {
        await this.tryOnce(path);
        return;
      } catch (error) {
        const problem = member.describe(error);
        if (problem !== told)
          member.warn(`a fileset that has left is waiting for its new server: ${(told = problem)}`);
      }
      // The sleep rejects only when the server stops, which ends the loop.
      await sleep(RETRY_MS, 0, { signal: member.stopping }).catch(doNothing);
    }
  }

  private async tryOnce(path: Place): Promise<void> {
    const { records, peers, known } = this.member;
    const record = records.at(path);
    if (record?.kind !== 'left') return;
    const { parcel, ...done } = record;
    if (parcel) {
      const peer = await peers.connect(record.to.server);
      await peer.call('activate', { location: record.to.id, parcel }).finally(() => {
        peers.hangUp(peer);
      });
      if (records.at(path) === record) await records.store(path, done);
    }
    // A server may lack the right to write to the repository, so the command that moves the fileset
    // makes the same update and reports its failure. Until then the move stays listed as unfinished,
    // and this server refers clients to the new location.
    await known.repository
      .update((now) => completeMove(now, record.fileset, record.location, record.to))
      .catch(doNothing);
  }
}
