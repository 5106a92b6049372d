// What a client may ask about authentication, and acting for others (draft sections 6.2.3 and 6.2.7 on).
import { hostname } from 'node:os';

import { type Account, MAX_GROUPS, MAX_ID } from '../../auth/account.js';
import { toByteString, toText } from '../../base/byte-string.js';
import {
  AuthType,
  type Credentials,
  REGISTER_CRED,
  RELEASE_CRED,
  SECINFO,
  SERVER_AUTH,
} from '../../protocol/procedures/security.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { actsAsCallers } from '../auth/principal.js';
import { filesFor } from '../auth/rights.js';
import { type Handler } from '../request.js';
import { type Session } from '../session.js';
import { handle } from './handle.js';

/** Undefined for each export's anonymous user. */
async function accountOf(
  { server }: Session,
  credentials: Credentials,
): Promise<Account | undefined> {
  switch (credentials.type) {
    case 'id': {
      const { uid, gid, groups } = credentials;
      refuseUnless(groups.length <= MAX_GROUPS && Math.max(uid, gid, ...groups) <= MAX_ID);
      return { uid, gid, groups };
    }
    case 'name': {
      const account = await server.admission.accountOf(toText(credentials.name));
      refuseUnless(account !== undefined || !actsAsCallers(), Status.NO_CREDS);
      return account;
    }
    case 'gss':
      throw new Refusal(Status.NOTSUPP);
    default:
      return undefined;
  }
}

export const securityHandlers: Handler[] = [
  handle(SECINFO, (_, { session }) => ({ mechanisms: session.server.admission.mechanisms }), {
    needsSession: false,
  }),

  // Kerberos and an application's exchange have had their say already.
  handle(SERVER_AUTH, ({ type }, { session: { server, authType } }) => {
    if (type !== AuthType.text) {
      const isOffered = server.admission.mechanisms.some((each) => AuthType[each.type] === type);
      refuseUnless(isOffered, Status.NOTSUPP);
      return undefined;
    }
    const { serverPassword } = server.admission;
    refuseUnless(serverPassword !== undefined, Status.NOTSUPP);
    refuseUnless(authType === 'text', Status.NOT_AUTHORIZED);
    return { id: toByteString(hostname()), password: toByteString(serverPassword) };
  }),

  handle(REGISTER_CRED, async ({ credentials }, { session }) => {
    const { server, principal, client, terms } = session;
    refuseUnless(principal.isTrusted, Status.NOT_AUTHORIZED);
    const account = await accountOf(session, credentials);
    const files = filesFor(server, client, principal, account);
    return { handle: client.credentials.register(account, terms.maxCredentials, files) };
  }),

  handle(RELEASE_CRED, ({ handle: released }, { session: { principal, client } }) => {
    refuseUnless(principal.isTrusted, Status.NOT_AUTHORIZED);
    client.credentials.release(released);
    return {};
  }),
];
