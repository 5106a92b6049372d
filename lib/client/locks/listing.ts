import { type LockHolder } from '../../base/errors.js';
import { LIST_LOCKS, LockOption, LockState } from '../../protocol/procedures/locks.js';
import { encodeName, type NameEncoding, type Path } from '../arguments.js';
import { type Link } from '../link.js';
import { systemCall } from '../paths/system-call.js';
import { holderOf } from './lock-options.js';

export interface LockInfo<Name = string> extends LockHolder {
  /** From the client's root: where the server last saw the file. */
  path: Name;
  state: 'held' | 'waiting' | 'broken';
  persistent: boolean;
  autorecover: boolean;
}

export function listLocks(
  { resolver }: Link,
  path: Path,
  encoding: NameEncoding | undefined,
): Promise<LockInfo<string | Buffer>[]> {
  return systemCall('listLocks', path, async () => {
    const all: LockInfo<string | Buffer>[] = [];
    // Within a fileset, the server's paths start at its root.
    const { names, allNames } = await resolver.find(path.bytes, 'follow');
    const above = allNames.slice(0, allNames.length - names.length);
    for (let isEnded = false; !isEnded;) {
      const { result } = await resolver.visit(path.bytes, 'follow', LIST_LOCKS, {
        skip: all.length,
      });
      isEnded = result.ended || result.locks.length === 0;
      for (const { state, options, ...lock } of result.locks) {
        all.push({
          path: encodeName(resolver.pathOf(above.concat(lock.path.split('/'))), encoding),
          ...holderOf(lock),
          state:
            state === LockState.HELD ? 'held' : state === LockState.WAITING ? 'waiting' : 'broken',
          persistent: (options & LockOption.PERSIST) !== 0,
          autorecover: (options & LockOption.AUTORECOVER) !== 0,
        });
      }
    }
    return all;
  });
}
