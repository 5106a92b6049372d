import { z } from 'zod';

import { invalidValue } from '../base/errors.js';
import { objectOr, parseOptions, text, titleOf, wholeNumber } from '../base/options.js';
import { formatUrl, parseUrl } from '../base/url.js';
import { type Pem, type TlsMaterial, tlsMaterialSchema } from '../transport/tls-options.js';

export interface LdapOptions {
  /** Without it, the bind is anonymous. */
  auth?: { dn: string; password: string } | undefined;
  /** For `ldaps://`. With `ldap://` it turns StartTLS on. */
  tls?: TlsMaterial | undefined;
  /** For `ldap://`. By default it is on with `tls`, or where a password would leave the host. */
  startTls?: boolean | undefined;
  /** For each request, before the next server is tried. */
  timeoutMs?: number | undefined;
}

export interface MembershipOptions {
  /** The path of a JSON file, or an `ldap://` or `ldaps://` URL. */
  repository: string;
  ldap?: LdapOptions | undefined;
  /** How clients and other servers reach this one. Default: where it listens, or for all addresses the host's name. */
  url?: string | undefined;
  /** Default: the site whose networks have the URL's address. */
  site?: string | undefined;
  /** The authorities of the other servers' certificates. Default: `tls.ca`, or else Node's own. */
  ca?: Pem | Pem[] | undefined;
  /** How often it looks for changes that no command has told it of. Default: 2000. */
  pollMs?: number | undefined;
}

const schema = z.object({
  repository: text,
  ldap: objectOr('an object').optional(),
  url: text.optional(),
  site: text.optional(),
  ca: tlsMaterialSchema.shape.ca,
  pollMs: wholeNumber(10, 2 ** 31 - 1).default(2000),
});

export type Membership = MembershipOptions & { pollMs: number };

export function parseMembership(caller: string, options: unknown, hasTls: boolean): Membership {
  const given = parseOptions(
    caller,
    schema,
    typeof options === 'string' ? { repository: options } : options,
    'cell.',
  );
  const url = given.url === undefined ? undefined : parseUrl(given.url);
  if (url && (url.isSecure !== hasTls || url.user !== undefined || url.path.length > 1)) {
    const example = `dafs${hasTls ? '+tls' : ''}://host:3237`;
    throw invalidValue(`The option 'cell.url' of ${titleOf(caller)} must be a URL like ${example}`);
  }
  return {
    ...given,
    ldap: given.ldap as LdapOptions | undefined,
    url: url && formatUrl(url.host, url.port, hasTls),
  };
}
