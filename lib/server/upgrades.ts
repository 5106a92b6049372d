import { randomBytes } from 'node:crypto';

import { type ByteString } from '../base/byte-string.js';
import { TOKEN_BYTES } from '../protocol/procedures/session.js';
import { type Peer } from '../transport/peer.js';

export interface Ticket {
  readonly token: ByteString;
  readonly proof: ByteString;
  /** Who asked for it. */
  readonly peer: Peer;
}

function newToken(): ByteString {
  return randomBytes(TOKEN_BYTES).toString('latin1');
}

/** The transports that a server offers beside TCP, and the one-time tickets that lead to them. */
export class Upgrades {
  readonly socketId = newToken();
  rdmaPort = 0;
  /** Why there is no RDMA port. */
  rdmaProblem = '';
  private readonly tickets = new Map<ByteString, Ticket>();

  issue(peer: Peer): Ticket {
    const ticket = { token: newToken(), proof: newToken(), peer };
    this.tickets.set(ticket.token, ticket);
    return ticket;
  }

  /** Also how a ticket is withdrawn. */
  redeem(token: ByteString): Ticket | undefined {
    const ticket = this.tickets.get(token);
    this.tickets.delete(token);
    return ticket;
  }
}
