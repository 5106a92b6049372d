import { randomBytes } from 'node:crypto';

import { type ByteString } from '../base/byte-string.js';
import { TOKEN_BYTES } from '../protocol/procedures/session.js';
import { noTraffic } from '../protocol/procedures/side.js';
import { Refusal, refuseUnless, Status } from '../protocol/status.js';
import { ShareAccess, type StateId, stateId } from '../protocol/types.js';
import { Open, OpenTable } from './files/opens.js';
import { logRefusal } from './limits/refusals.js';
import { type Session } from './session.js';

/** Of one session. Beyond that, the oldest lapses. */
const MAX_INVITATIONS = 1024;
/** Of one session, so that one user of a shared mount cannot take the sessions of all. */
const MAX_SIDES = 256;

export interface Invitation {
  readonly sides: Sides;
  readonly proof: ByteString;
}

function randomOf(bytes: number): ByteString {
  return randomBytes(bytes).toString('latin1');
}

/**
 * One session's side sessions, and the passes that they may use. All of it ends with that session. So
 * a client that has lost its connection can settle what it still holds before any other write lands.
 */
export class Sides {
  /** Each shares its file with an open. */
  readonly passes = new OpenTable();
  readonly traffic = noTraffic();
  private readonly invited = new Set<ByteString>();
  private readonly joined = new Map<ByteString, Session>();
  private readonly grantors = new Map<Open, Open>();

  constructor(readonly main: Session) {}

  get count(): number {
    return this.joined.size;
  }

  get descriptors(): number {
    return [...this.joined.values()].reduce((sum, side) => sum + side.descriptors, 0);
  }

  invite(): { token: ByteString; proof: ByteString } {
    const [token, proof] = [randomOf(TOKEN_BYTES), randomOf(TOKEN_BYTES)];
    const [oldest = ''] = this.invited;
    if (this.invited.size >= MAX_INVITATIONS) this.withdraw(oldest);
    this.invited.add(token);
    this.main.server.invitations.set(token, { sides: this, proof });
    return { token, proof };
  }

  /** Throws a Refusal. */
  admit(token: ByteString, side: Session): void {
    const { server, client } = this.main;
    this.withdraw(token);
    if (this.count >= MAX_SIDES) {
      logRefusal(this.main, 'sideSessions', `more than ${MAX_SIDES} side sessions`);
      throw new Refusal(Status.SESSION_LIMIT);
    }
    server.quotas.checkSession(client.principal, this.main);
    this.joined.set(token, side);
    server.clients.countSessions(client);
    void side.finished.then(() => {
      this.joined.delete(token);
      server.clients.countSessions(client);
    });
  }

  async dismiss(token: ByteString): Promise<void> {
    const side = this.joined.get(token);
    this.withdraw(token);
    side?.connection.close();
    await side?.finished;
  }

  /** An open has one pass for each direction. Throws a Refusal. */
  grant(open: Open, access: number): Open {
    refuseUnless(access === ShareAccess.READ || access === ShareAccess.WRITE);
    refuseUnless((open.share.access & access) !== 0, Status.BAD_STATEID);
    for (const [known, sides] of open.passes ?? [])
      if (sides === this && known.share.access === access) return known;
    const pass = new Open(open.client, open.state, open.owner, randomOf(stateId.size));
    pass.share = { ...pass.share, access };
    if (access === ShareAccess.READ) pass.reader = open.reader;
    else pass.writer = open.writer;
    (open.passes ??= new Map()).set(pass, this);
    this.grantors.set(pass, open);
    this.passes.add(pass);
    return pass;
  }

  /** No transfer can begin with it from now on. Gives what it was, if it was a pass. */
  revoke(id: StateId): Open | undefined {
    const pass = this.passes.withStateId(id);
    if (!pass) return undefined;
    this.passes.remove(pass);
    const open = this.grantors.get(pass) as Open;
    open.passes?.delete(pass);
    void open.transfers.track(() => pass.transfers.idle());
    this.grantors.delete(pass);
    return pass;
  }

  /** Takes effect at once, and settles when the last transfer has ended. */
  async end(): Promise<void> {
    for (const pass of this.passes.all()) this.revoke(pass.stateId);
    const tokens = [...this.invited, ...this.joined.keys()];
    await Promise.all(tokens.map((token) => this.dismiss(token)));
  }

  private withdraw(token: ByteString): void {
    if (this.invited.delete(token)) this.main.server.invitations.delete(token);
  }
}
