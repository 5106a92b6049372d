// The ways to get a Cell. What they need is loaded only then.
import { invalidType } from '../../base/errors.js';
import { parseOptions } from '../../base/options.js';
import { type LdapOptions } from '../../server/cell-options.js';
import type { Namespace } from '../namespace/namespace.js';
import type { Repository } from '../repository/repository.js';
import type { Cell } from './cell.js';
import type { CellOptions, CreateCellOptions } from './options.js';

async function cellIn(
  caller: string,
  address: string,
  options: CellOptions,
  first: (repository: Repository, name: string) => Promise<Namespace>,
): Promise<Cell> {
  if (typeof address !== 'string')
    throw invalidType('cell', 'the path of a file, or an ldap:// URL', address);
  const [{ Cell }, { Servers }, { cellSchema, createSchema }, { openRepository }] =
    await Promise.all([
      import('./cell.js'),
      import('./servers.js'),
      import('./options.js'),
      import('../repository/open.js'),
    ]);
  const settings = {
    name: '',
    ...parseOptions(caller, caller === 'createCell' ? createSchema : cellSchema, options),
  };
  const warn =
    settings.onWarning ??
    ((message: string): void => {
      process.emitWarning(message, 'DafsCellWarning');
    });
  const repository = await openRepository(address, settings.ldap as LdapOptions | undefined);
  try {
    const namespace = await first(repository, settings.name);
    const servers = new Servers(namespace.head.id, settings.ca, settings.timeoutMs, warn);
    if (caller === 'repairCell') await servers.tell(namespace);
    return new Cell(namespace.head.name, repository, servers, warn);
  } catch (error) {
    await repository.close();
    throw error;
  }
}

/** Makes an empty cell in a JSON file, or under the entry of an `ldap://` URL. */
export function createCell(cell: string, options: CreateCellOptions): Promise<Cell> {
  return cellIn('createCell', cell, options, (repository, name) => repository.create(name));
}

export function openCell(cell: string, options: CellOptions = {}): Promise<Cell> {
  return cellIn('openCell', cell, options, (repository) => repository.read());
}

/** As `openCell`, for a repository that was edited by hand, restored or forked: it accepts what is there. */
export function repairCell(cell: string, options: CellOptions = {}): Promise<Cell> {
  return cellIn('repairCell', cell, options, (repository) => repository.repair());
}
