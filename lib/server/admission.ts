import { BlockList, isIPv6 } from 'node:net';

import { invalidValue } from '../base/errors.js';
import { type AuthRequest } from '../protocol/procedures/session.js';
import { Refusal, Status } from '../protocol/status.js';

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

/** Decides who gets a session: anyone, or only the server's own user and root on this host. */
export class Admission {
  constructor(private readonly admitsAnyone: boolean) {}

  checkListeningOn(address: string): void {
    if (this.admitsAnyone || LOOPBACK.check(address, isIPv6(address) ? 'ipv6' : 'ipv4')) return;
    throw invalidValue(
      `Listening on ${address} would open the files to other hosts. To let in anyone who can ` +
        `reach it, set auth to 'none'; otherwise listen on 127.0.0.1`,
    );
  }

  /** `user` is the peer's user id, as the kernel reports it. Throws a Refusal. */
  admit({ type }: AuthRequest, user: number | undefined): void {
    if (type === 'text' || type === 'gss') throw new Refusal(Status.NOTSUPP);
    const isLocalOwner = user !== undefined && (user === 0 || user === process.geteuid?.());
    if (!this.admitsAnyone && !isLocalOwner) throw new Refusal(Status.NOT_AUTHORIZED);
  }
}
