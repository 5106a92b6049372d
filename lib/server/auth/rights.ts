// From who a caller is to what it may do in an export.
import { type Account } from '../../auth/account.js';
import { type ByteString } from '../../base/byte-string.js';
import { type Namespace, type Rights } from '../../storage/namespace.js';
import { type KnownClient } from '../clients/known-client.js';
import { type ServerContext } from '../context.js';
import { actsAsCallers, isListed, type Principal } from './principal.js';

export const NOBODY: Account = { uid: 65534, gid: 65534 };

export interface ExportRules {
  /** Undefined lets in all who have authenticated. */
  readonly access: Readonly<Record<'read' | 'write' | 'fence', readonly string[]>> | undefined;
  readonly rootSquash: boolean;
  readonly anonymous: Account;
}

export const USUAL_RULES: ExportRules = { access: undefined, rootSquash: true, anonymous: NOBODY };

/** Root's group goes too, since it can read and write much that others cannot. */
function squashed({ uid, gid, groups = [] }: Account, anonymous: Account): Account {
  if (uid === 0) return anonymous;
  return { uid, gid: gid === 0 ? anonymous.gid : gid, groups: groups.filter((each) => each !== 0) };
}

function rightsUnder(rules: ExportRules, principal: Principal, own: Account | undefined): Rights {
  const { access, anonymous } = rules;
  const squashes = rules.rootSquash && !principal.isOwner;
  const acting = own ? (squashes ? squashed(own, anonymous) : own) : anonymous;
  const isServer = !actsAsCallers() || (acting.uid === 0 && acting.gid === 0);
  const account = isServer ? undefined : acting;
  if (!access) return { account, read: true, write: true, fence: undefined };
  const write = isListed(principal, access.write);
  const fence = isListed(principal, access.fence);
  return { account, read: write || fence || isListed(principal, access.read), write, fence };
}

/** Credentials change whose permissions count. The access lists go by the principal all the same. */
export function filesFor(
  { store, rules, limits, cell }: ServerContext,
  client: KnownClient,
  principal: Principal,
  account: Account | undefined,
): Namespace {
  const rightsOf = (name: ByteString): Rights =>
    rightsUnder(rules.get(name) ?? USUAL_RULES, principal, account);
  const files = store.seenWith(rightsOf, limits.pathDepth);
  return cell ? cell.filesFor(files, client) : files;
}
