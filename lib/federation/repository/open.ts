import { invalidValue } from '../../base/errors.js';
import { hasScheme, isLdapUrl } from '../../base/url.js';
import { type LdapOptions } from '../../server/cell-options.js';
import { type Namespace } from '../namespace/namespace.js';
import { FileRepository } from './file-repository.js';
import { type Repository } from './repository.js';

/**
 * `cell` is a file's path or an LDAP URL. Nothing is read yet. An LDAP server that has less than
 * `known` is passed over.
 */
export async function openRepository(
  cell: string,
  ldap: LdapOptions = {},
  known?: Namespace,
): Promise<Repository> {
  if (hasScheme(cell) || isLdapUrl(cell)) {
    const { LdapRepository } = await import('./ldap/ldap-repository.js');
    return new LdapRepository(cell, ldap, known);
  }
  if (cell === '' || cell.includes('\0'))
    throw invalidValue('A cell is the path of a JSON file, or an ldap:// URL');
  if (Object.values(ldap).some((value) => value !== undefined))
    throw invalidValue('A cell that is a file takes no LDAP options');
  return new FileRepository(cell);
}
