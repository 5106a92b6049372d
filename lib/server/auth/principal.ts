import { type Account, MAX_GROUPS } from '../../auth/account.js';
import { addon, fromNative } from '../../transport/addon.js';

/** Who has authenticated. */
export interface Principal {
  /** The mechanism and the name. Whatever a client has belongs to this. */
  readonly id: string;
  /** As access lists know it. */
  readonly name: string;
  /** Undefined if it has none here, and so is each export's anonymous user. */
  readonly account: Account | undefined;
  readonly isTrusted: boolean;
  /** It got in with no `auth` setting, as the server's own user or root, and is never squashed. */
  readonly isOwner: boolean;
}

/** The id of every caller of whom nothing is known, under `auth: 'none'`. */
export const ANONYMOUS_ID = 'none anonymous';

export const ROOT: Account = { uid: 0, gid: 0 };

/** Only root can act as another. */
export function actsAsCallers(): boolean {
  return process.geteuid?.() === 0;
}

/** A password's user has composed accents, and an editor may have saved them apart. */
function spellingsOf(name: string): string[] {
  return [name, name.normalize()];
}

/** An `@` in a certificate's name or a password's user does not make it one of a realm. */
export function isListed(
  { id, name }: Pick<Principal, 'id' | 'name'>,
  list: readonly string[],
): boolean {
  const hasRealm = /^(kerberos|custom) /.test(id);
  return list
    .flatMap(spellingsOf)
    .some(
      (each) =>
        each === '*' ||
        (each.startsWith('*') ? hasRealm && name.endsWith(each.slice(1)) : each === name),
    );
}

/** One of the system's users, by name or by id. Undefined also where it would make no difference. */
export async function findAccount(user: string | number): Promise<Account | undefined> {
  if (!actsAsCallers() || user === '') return undefined;
  const [uid, gid, ...groups] = await addon()
    .findUser(user)
    .catch((error: unknown) => {
      throw fromNative(error);
    });
  if (uid === undefined || gid === undefined) return undefined;
  return { uid, gid, groups: groups.slice(0, MAX_GROUPS) };
}
