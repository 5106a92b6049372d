// From the flags of `dafs serve`, and the `cell` of its file, to that option.
import { invalidValue } from '../../base/errors.js';
import { isObject } from '../../base/options.js';
import { type LdapFlags, ldapOptionsOf } from '../cell/repository-flags.js';
import { readPem } from '../named-file.js';
import type { Unchecked } from './config-file.js';

export interface CellFlags extends LdapFlags {
  cell?: string;
  cellUrl?: string;
  cellCa?: string;
  site?: string;
}

/** Whatever has another shape is left for serve()'s own checks. */
function contentsOf(paths: unknown, source: string): unknown {
  if (Array.isArray(paths)) return paths.map((each) => contentsOf(each, source));
  return typeof paths === 'string' ? readPem(paths, source) : paths;
}

function ldapOf(written: unknown, title: string): unknown {
  if (!isObject(written) || !isObject(written.tls)) return written;
  const read = ([key, value]: [string, unknown]): [string, unknown] => [
    key,
    key === 'passphrase'
      ? value
      : contentsOf(value, `The option 'cell.ldap.tls.${key}' of ${title}`),
  ];
  return { ...written, tls: Object.fromEntries(Object.entries(written.tls).map(read)) };
}

export function cellOf(flags: CellFlags, written: unknown, title: string): unknown {
  const { cell, cellUrl, cellCa, site, ldapDn, ldapPasswordFrom, ldapCa } = flags;
  if (cell === undefined && written === undefined) {
    if (
      [cellUrl, cellCa, site, ldapDn, ldapPasswordFrom, ldapCa].every((each) => each === undefined)
    )
      return undefined;
    throw invalidValue('--site, and the flags that start with --cell- or --ldap-, need --cell');
  }
  const own: unknown = typeof written === 'string' ? { repository: written } : (written ?? {});
  if (!isObject(own)) return written;
  const repository = cell ?? own.repository;
  const flagged = ldapOptionsOf(typeof repository === 'string' ? repository : '', flags);
  const ldap = ldapOf(own.ldap, title) ?? {};
  const options: Unchecked = {
    ...own,
    repository,
    url: cellUrl ?? own.url,
    site: site ?? own.site,
    ca:
      cellCa === undefined
        ? contentsOf(own.ca, `The option 'cell.ca' of ${title}`)
        : readPem(cellCa, '--cell-ca'),
    ldap: isObject(ldap) ? { ...ldap, ...flagged } : ldap,
  };
  return options;
}
