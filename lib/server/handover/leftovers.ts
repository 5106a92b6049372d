// Outside its cell, a server would let clients write to a replica, or to a fileset's old location.
import { toText } from '../../base/byte-string.js';
import { DafsError, printable } from '../../base/errors.js';
import { Refusal, Status } from '../../protocol/status.js';
import { ignoreDeadEnd, type Place, type Store } from '../../storage/store.js';
import { type ServerContext } from '../context.js';

const WHAT = {
  replica: 'holds a replica',
  arriving: 'holds a part of a fileset that is being moved',
  left: 'holds the old copy of a fileset that has moved to another server',
};
const FIRST_ENTRY = {
  cookie: 0n,
  verifier: '',
  budgetBytes: 1024,
  entryBytes: 1,
  withAttributes: false,
};

export function placeOfRow(key: string): Place {
  return key === '' ? [] : key.split('/');
}

async function hasFiles(store: Store, root: string, place: Place): Promise<boolean> {
  try {
    const { file } = await store.lookUp(root, place);
    return (await store.list(file, FIRST_ENTRY)).entries.length > 0;
  } catch (error) {
    // A directory that the server may not list can still hold files that clients could write.
    if (error instanceof Refusal && error.status === Status.ACCES) return true;
    // A directory that is no longer there holds nothing.
    ignoreDeadEnd(error);
    return false;
  }
}

export async function checkNeedsNoCell({ state, store }: ServerContext): Promise<void> {
  for (const [root, { locations }] of state.byRoot) {
    for (const [key, { kind }] of locations.rows) {
      const place = placeOfRow(key);
      if (kind === 'arrived' || !(await hasFiles(store, root, place))) continue;
      const path = printable(toText(store.pathOf(root, place).join('/')));
      const remedy = 'start the server in its cell (--cell), or empty that directory';
      throw new DafsError('EBUSY', `'/${path}' ${WHAT[kind]}, and must take no write; ${remedy}`);
    }
  }
}
