// How `dafs cell` and `dafs serve` get into a cell that is in LDAP.
import { type Command } from 'commander';

import { invalidValue } from '../../base/errors.js';
import { isLdapUrl } from '../../base/url.js';
import { type LdapOptions } from '../../server/cell-options.js';
import { readNamedFile, readPem } from '../named-file.js';
import { variable } from '../secrets/credentials.js';
import { checkedPassword, passwordOnFirstLine } from '../secrets/password.js';

export interface LdapFlags {
  ldapDn?: string;
  ldapPasswordFrom?: string;
  ldapCa?: string;
}

export function addLdapOptions(command: Command): Command {
  return command
    .option('--ldap-dn <dn>', 'for a cell in LDAP: bind as this (env: DAFS_LDAP_DN)')
    .option(
      '--ldap-password-from <file>',
      'its first line is the password of that (env: DAFS_LDAP_PASSWORD has the password)',
    )
    .option(
      '--ldap-ca <file>',
      "use TLS, and trust these authorities and not Node's own (env: DAFS_LDAP_CA)",
    );
}

/** Only what is given. The environment counts for a cell in LDAP alone. */
export function ldapOptionsOf(cell: string, flags: LdapFlags): LdapOptions {
  const given = (name: string): string | undefined =>
    isLdapUrl(cell) ? variable(`DAFS_LDAP_${name}`) : undefined;
  const { ldapDn: dn = given('DN'), ldapPasswordFrom: path, ldapCa: ca = given('CA') } = flags;
  const typed = given('PASSWORD');
  const password =
    path === undefined
      ? typed && checkedPassword(typed, 'DAFS_LDAP_PASSWORD')
      : passwordOnFirstLine(readNamedFile(path, '--ldap-password-from'), path);
  if ((dn === undefined) !== (password === undefined))
    throw invalidValue(
      dn === undefined
        ? 'a password for LDAP needs --ldap-dn'
        : '--ldap-dn needs --ldap-password-from or DAFS_LDAP_PASSWORD',
    );
  return {
    ...(dn !== undefined && password !== undefined && { auth: { dn, password } }),
    ...(ca !== undefined && { tls: { ca: readPem(ca, '--ldap-ca') } }),
  };
}
