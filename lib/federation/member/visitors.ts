// Lets in the other servers of the cell, and its administrator.
import { timingSafeEqual } from 'node:crypto';

import { toBuffer, toText } from '../../base/byte-string.js';
import { type ValueOf } from '../../protocol/layout.js';
import { type CELL_CALL, type JOIN_CELL } from '../../protocol/procedures/cell.js';
import { refuseUnless, Status } from '../../protocol/status.js';
import { type Session } from '../../server/session.js';
import { type Service, Visit } from '../peers/visit.js';
import { type Member } from './member.js';
import { serviceOf } from './service.js';

/** Of visitors, and again of servers. Beyond that, the one that has been silent longest goes. */
const MAX_VISITS = 256;
const CALL_BACK_MS = 10_000;

export class Visitors {
  /** The one that has spoken last comes last. */
  private readonly visits = new Map<Session, Visit>();
  private readonly service: Service;

  constructor(private readonly member: Member) {
    this.service = serviceOf(member);
  }

  async greet(
    session: Session,
    { cell, server, token }: ValueOf<typeof JOIN_CELL.arguments>,
  ): Promise<void> {
    const { member, visits } = this;
    for (let wait = member.admit(undefined); wait; wait = member.admit(undefined))
      await session.unlessClosed(wait);
    const [given, own] = [toBuffer(cell), Buffer.from(member.namespace.head.id)];
    refuseUnless(given.length === own.length && timingSafeEqual(given, own), Status.NOT_FOUND);
    const url = server === '' ? undefined : toText(server);
    if (url !== undefined) refuseUnless(await this.isFrom(url, token), Status.NOT_AUTHORIZED);
    const alike = [...visits.values()].filter(
      (each) => (each.server === undefined) === (url === undefined),
    );
    const { limits, log } = member.server;
    // A server needs several connections at a time, so the lower limit applies only to commands.
    const most = url ? MAX_VISITS : Math.min(Math.ceil(limits.descriptors / 64), MAX_VISITS);
    if (alike.length >= most) {
      const message = `${most} connections within the cell are open, so the one that has been idle longest is closed`;
      log.limitReached('cellConnections', message);
      alike[0]?.session.connection.close();
    }
    visits.set(session, new Visit(session, url, this.service));
    void session.finished.then(() => visits.delete(session));
  }

  carry(
    session: Session,
    part: ValueOf<typeof CELL_CALL.arguments>,
  ): Promise<ValueOf<typeof CELL_CALL.result>> {
    const visit = this.visits.get(session);
    refuseUnless(visit !== undefined, Status.NOT_AUTHORIZED);
    this.visits.delete(session);
    this.visits.set(session, visit);
    return visit.carry(part);
  }

  close(): void {
    for (const { connection } of [...this.visits.keys()]) connection.close();
  }

  /** Only a server that the repository names is called. */
  private async isFrom(url: string, token: string): Promise<boolean> {
    const { member } = this;
    if (!member.namespace.named('server', url)) await member.catchUp();
    if (!member.namespace.named('server', url)) return false;
    // A call that fails proves nothing, so the caller is refused, and told that it could not be called back.
    return member.peers
      .ask(url, 'vouch', { token, to: member.url }, CALL_BACK_MS)
      .catch(() => false);
  }
}
