import { z } from 'zod';

import { type Account, accountSchema, systemId } from '../../auth/account.js';
import { type AuthExchange } from '../../auth/conversation.js';
import { invalidValue, printable } from '../../base/errors.js';
import {
  callback,
  flag,
  flagOrObject,
  objectOr,
  parseOptions,
  text,
  titleOf,
} from '../../base/options.js';
import {
  certificatePem,
  keyPem,
  type Pem,
  type TlsMaterial,
  tlsMaterialSchema,
} from '../../transport/tls-options.js';

export interface ServerAuthExchange extends AuthExchange {
  /** The client's IP address, unless it has come straight to a Unix socket. */
  readonly address: string | undefined;
  /** Whether nobody on a network can read the exchange. */
  readonly isPrivate: boolean;
}

/** A user's name, with its ids if they are not those of the system's user of that name. */
export type Identity = string | ({ name: string } & Account);

/** The ways in. Give at least one of the first five. */
export interface ServerAuthOptions {
  /** As `dafs passwd` keeps it. Changes to it count at once. */
  passwordFile?: string | undefined;
  /** Tickets for any `dafs/HOST` principal of the keytab. Default: the system's. */
  kerberos?: boolean | { keytab?: string | undefined } | undefined;
  /** A certificate from `tls.ca` is enough. Its holder is the user `cert:COMMON-NAME`. */
  certificates?: boolean | undefined;
  /** All users of this host, or those with these ids, need nothing. Each is the user `uid:ID`. */
  local?: boolean | number[] | undefined;
  /** The application's own exchange. It refuses by giving no identity. */
  authenticate?:
    | ((
        exchange: ServerAuthExchange,
      ) => Identity | false | null | undefined | Promise<Identity | false | null | undefined>)
    | undefined;
  /** Whom a user acts as: one of the system's by name, or these ids. */
  users?: Record<string, string | Account> | undefined;
  /** Users who may act as others. */
  trusted?: string[] | undefined;
  /** What the server shows, on request, to a client that has given its own password. */
  serverPassword?: string | undefined;
}

export interface ServerTlsOptions extends TlsMaterial {
  cert: Pem;
  key: Pem;
  /** With `ca`, whether a client without a certificate is refused. Default: true. */
  requireCertificate?: boolean | undefined;
}

/** Users by name, `*` or `*@REALM`. A list that is left out is empty. */
export interface AccessOptions {
  read?: string[] | undefined;
  /** They may read too. */
  write?: string[] | undefined;
  /** Who may change fence lists. They may read too. */
  fence?: string[] | undefined;
}

export const names = z.array(
  text.refine((name) => /^(\*(@[^*]+)?|[^*]+)$/.test(name), "a name, '*' or '*@REALM'"),
  'an array of names',
);

export const accessSchema = z.object({
  read: names.default([]),
  write: names.default([]),
  fence: names.default([]),
});

const authSchema = z.object({
  passwordFile: text.optional(),
  kerberos: flagOrObject.default(false),
  certificates: flag.default(false),
  local: z.union([flag, z.array(systemId)], 'true, or an array of user ids').default(false),
  authenticate: callback<NonNullable<ServerAuthOptions['authenticate']>>().optional(),
  users: objectOr('an object with an entry for each user').default({}),
  trusted: names.default([]),
  serverPassword: text.optional(),
});

const kerberosSchema = z.object({ keytab: text.optional() });

const tlsSchema = tlsMaterialSchema.extend({
  cert: certificatePem,
  key: keyPem,
  requireCertificate: flag.optional(),
});

export type AuthSettings = Omit<z.output<typeof authSchema>, 'kerberos' | 'users'> & {
  kerberos: z.output<typeof kerberosSchema> | undefined;
  users: ReadonlyMap<string, string | Account>;
};

export interface TlsSettings {
  material: TlsMaterial;
  requiresCertificate: boolean;
}

export function parseTls(caller: string, options: unknown): TlsSettings {
  const { requireCertificate, ...material } = parseOptions(caller, tlsSchema, options, 'tls.');
  if (!material.ca && (requireCertificate || material.crl)) {
    const option = material.crl ? 'crl' : 'requireCertificate';
    throw invalidValue(`The option 'tls.${option}' of ${titleOf(caller)} needs 'tls.ca'`);
  }
  return { material, requiresCertificate: requireCertificate ?? material.ca !== undefined };
}

function parseUser(caller: string, name: string, user: unknown): string | Account {
  const at = `auth.users.${printable(name)}`;
  if (typeof user === 'string' && user !== '') return user;
  if (typeof user === 'object' && user) return parseOptions(caller, accountSchema, user, `${at}.`);
  throw invalidValue(`The option '${at}' of ${titleOf(caller)} must be a name, or { uid, gid }`);
}

function parseUsers(caller: string, given: object): AuthSettings['users'] {
  const users = Object.entries(given).map(
    ([name, user]) => [name, parseUser(caller, name, user)] as const,
  );
  // As in the lists, a name also stands for its composed form, unless that has its own entry.
  return new Map([...users.map(([name, user]) => [name.normalize(), user] as const), ...users]);
}

export function parseAuth(
  caller: string,
  options: unknown,
  tls: TlsSettings | undefined,
): AuthSettings {
  const { kerberos, users, ...rest } = parseOptions(caller, authSchema, options, 'auth.');
  const { passwordFile, certificates, local, authenticate, serverPassword } = rest;
  const refuse = (option: string, needs: string): never => {
    throw invalidValue(`The option '${option}' of ${titleOf(caller)} needs ${needs}`);
  };
  const hasLocal = Array.isArray(local) ? local.length > 0 : local;
  if (![passwordFile, kerberos, certificates, hasLocal, authenticate].some(Boolean))
    refuse('auth', 'one of passwordFile, kerberos, certificates, local and authenticate');
  if (certificates && !tls?.material.ca) refuse('auth.certificates', "'tls.ca'");
  if (serverPassword && !passwordFile) refuse('auth.serverPassword', "'auth.passwordFile'");
  return {
    ...rest,
    kerberos: kerberos
      ? parseOptions(caller, kerberosSchema, kerberos === true ? {} : kerberos, 'auth.kerberos.')
      : undefined,
    users: parseUsers(caller, users as object),
  };
}
