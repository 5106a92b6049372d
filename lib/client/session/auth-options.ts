import { z } from 'zod';

import { type Account, accountSchema } from '../../auth/account.js';
import { type AuthExchange } from '../../auth/conversation.js';
import { invalidValue } from '../../base/errors.js';
import { callback, flag, flagOrObject, objectOr, parseOptions, text } from '../../base/options.js';
import { type DafsUrl } from '../../base/url.js';
import { type TlsMaterial, tlsMaterialSchema } from '../../transport/tls-options.js';

export interface ClientKerberosOptions {
  /** The server is the principal `dafs/HOST`. Default: the URL's host. */
  host?: string | undefined;
  /** Get tickets with the first key of this keytab, and renew them, instead of using kinit's. */
  keytab?: string | undefined;
  /** Where the tickets are, as in KRB5CCNAME. */
  cache?: string | undefined;
}

/** Give at most one of `password`, `kerberos` and `authenticate`. Each reconnection uses it again. */
export interface ClientAuthOptions {
  /** Default: the one in the URL. */
  user?: string | undefined;
  password?: string | undefined;
  /** Send the password to another host also without TLS. Default: false. */
  allowCleartext?: boolean | undefined;
  /** The server must then show this one. */
  serverPassword?: string | undefined;
  kerberos?: boolean | ClientKerberosOptions | undefined;
  /** The application's own exchange. It refuses the server by throwing. */
  authenticate?: ((exchange: AuthExchange) => unknown) | undefined;
  /** For a client that the server trusts: make every call as this user. */
  actAs?: string | Account | undefined;
}

export interface ClientTlsOptions extends TlsMaterial {
  /** What the server's certificate must be for. Default: the URL's host. */
  servername?: string | undefined;
}

const MAX_SECRET_LENGTH = 1024;
const secret = text.refine(
  (value) => Buffer.byteLength(value) <= MAX_SECRET_LENGTH,
  `at most ${MAX_SECRET_LENGTH} bytes long`,
);

const schema = z.object({
  user: secret.optional(),
  password: secret.optional(),
  allowCleartext: flag.default(false),
  serverPassword: secret.optional(),
  kerberos: flagOrObject.default(false),
  authenticate: callback<(exchange: AuthExchange) => unknown>().optional(),
  actAs: objectOr('a name, or { uid, gid }', (value) => secret.safeParse(value).success).optional(),
});

const kerberosSchema = z.object({
  host: text.optional(),
  keytab: text.optional(),
  cache: text.optional(),
});

const tlsSchema = tlsMaterialSchema.extend({ servername: text.optional() });

export type AuthSettings = Omit<z.output<typeof schema>, 'kerberos' | 'actAs'> & {
  kerberos: (ClientKerberosOptions & { host: string }) | undefined;
  actAs: string | Account | undefined;
};

export function parseAuth(options: unknown, url: DafsUrl): AuthSettings {
  const { kerberos, actAs, ...given } = parseOptions('connect', schema, options, 'auth.');
  const { password, authenticate, user = url.user } = given;
  if ([password, kerberos, authenticate].filter(Boolean).length > 1)
    throw invalidValue('Give only one of auth.password, auth.kerberos and auth.authenticate');
  if (url.user !== undefined && url.user !== user)
    throw invalidValue('The URL and auth.user name different users');
  if (password !== undefined && user === undefined)
    throw invalidValue('auth.password needs a user: dafs://user@host, or auth.user');
  // It would be passed over, and the caller would work as somebody else without knowing.
  if (password === undefined && user !== undefined)
    throw invalidValue('A user, in the URL or in auth.user, needs auth.password');
  if (password === undefined && given.serverPassword !== undefined)
    throw invalidValue('auth.serverPassword needs auth.password');
  const tickets = kerberos
    ? parseOptions('connect', kerberosSchema, kerberos === true ? {} : kerberos, 'auth.kerberos.')
    : undefined;
  return {
    ...given,
    user,
    kerberos: tickets && { ...tickets, host: tickets.host ?? url.host },
    actAs:
      actAs === undefined || typeof actAs === 'string'
        ? actAs
        : parseOptions('connect', accountSchema, actAs, 'auth.actAs.'),
  };
}

export function parseTls(options: unknown, url: DafsUrl): ClientTlsOptions {
  if (options !== undefined && !url.isSecure)
    throw invalidValue("The option 'tls' of connect() needs a URL that starts with dafs+tls://");
  const tls = parseOptions('connect', tlsSchema, options ?? {}, 'tls.');
  if ((tls.cert === undefined) !== (tls.key === undefined))
    throw invalidValue("The options 'tls.cert' and 'tls.key' of connect() need each other");
  return tls;
}
