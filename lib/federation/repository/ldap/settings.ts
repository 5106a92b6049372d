// Where a cell is in LDAP, and how to get in.
import { inspect } from 'node:util';

import { z } from 'zod';

import { invalidValue, printable } from '../../../base/errors.js';
import { flag, objectOr, parseOptions, text, wholeNumber } from '../../../base/options.js';
import { withoutSecrets } from '../../../base/url.js';
import { type LdapOptions } from '../../../server/cell-options.js';
import { tlsMaterialSchema } from '../../../transport/tls-options.js';

const CALLER = 'a cell';
const DEFAULT_TIMEOUT_MS = 5000;
const PORTS = { ldap: 389, ldaps: 636 };

export interface Endpoint {
  readonly host: string;
  readonly port: number;
  readonly url: string;
}

export interface LdapSettings extends LdapOptions {
  /** Servers that replicate each other, in the order in which they are tried. */
  readonly endpoints: Endpoint[];
  readonly isSecure: boolean;
  /** The entry that the cell lies under. */
  readonly baseDn: string;
  readonly timeoutMs: number;
}

const authSchema = z.object({
  // ldapts takes a word such as PLAIN for the name of a mechanism.
  dn: text.refine((dn) => dn.includes('='), 'a DN like cn=admin,dc=example,dc=com'),
  // With an empty one, LDAP would take the bind for an anonymous one.
  password: text,
});

const optionsSchema = z.object({
  auth: objectOr('an object').optional(),
  tls: objectOr('an object').optional(),
  startTls: flag.optional(),
  timeoutMs: wholeNumber(1, 2 ** 31 - 1).default(DEFAULT_TIMEOUT_MS),
});

function parseAddress(address: string): Pick<LdapSettings, 'endpoints' | 'isSecure' | 'baseDn'> {
  const refuse = (problem: string): never => {
    const form = "A cell's URL looks like ldap://host[:port][,host…]/dc=example,dc=com";
    throw invalidValue(`${inspect(withoutSecrets(address))} ${problem}. ${form}`);
  };
  const [, start, hosts = '', rest = ''] = /^(ldaps?):\/\/([^/]*)\/?(.*)$/is.exec(address) ?? [];
  if (start === undefined) return refuse('does not start with ldap:// or ldaps://');
  const scheme = start.toLowerCase() as keyof typeof PORTS;
  if (hosts.includes('@')) refuse('has a user or a password; give those as options');
  const endpoints = hosts.split(',').map((each) => {
    const [, name = '', digits] = /^([\w.-]+|\[[\da-f:.]+\])(?::(\d+))?$/i.exec(each) ?? [];
    const port = Number(digits ?? PORTS[scheme]);
    const url = `${scheme}://${name}:${port}`;
    if (name === '' || port === 0 || !URL.canParse(url)) refuse('has a wrong host or port');
    return { host: name.replace(/^\[|\]$/g, ''), port, url };
  });
  if (rest.includes('?')) refuse("has a '?'; write %3F");
  let baseDn = '';
  try {
    baseDn = decodeURIComponent(rest);
  } catch {
    refuse("has a '%' that is not an escape of UTF-8; write %25");
  }
  if (!baseDn.includes('=') || printable(baseDn) !== baseDn) refuse('names no entry');
  return { endpoints, isSecure: scheme === 'ldaps', baseDn };
}

export function parseLdapSettings(address: string, options: LdapOptions): LdapSettings {
  const place = parseAddress(address);
  const { auth, tls, startTls, timeoutMs } = parseOptions(CALLER, optionsSchema, options);
  if (startTls === true && place.isSecure)
    throw invalidValue("The option 'startTls' is for ldap://; ldaps:// has TLS from the start");
  if (startTls === false && tls !== undefined && !place.isSecure)
    throw invalidValue(
      "The option 'tls' would be unused: 'startTls' is off, and the URL is ldap://",
    );
  return {
    ...place,
    auth: auth === undefined ? undefined : parseOptions(CALLER, authSchema, auth, 'auth.'),
    tls: tls === undefined ? undefined : parseOptions(CALLER, tlsMaterialSchema, tls, 'tls.'),
    startTls,
    timeoutMs,
  };
}
