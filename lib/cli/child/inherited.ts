// The descriptors beyond the standard streams that this process was started with. Node marks them
// close-on-exec, but a command that we run is meant to get them: as in `dafs lock … 3<key`.
import { lstatSync, readdirSync, readlinkSync } from 'node:fs';

interface Open {
  number: number;
  target: string;
  /** The mode of its link, which shows whether it reads or writes. */
  mode: number;
}

function openDescriptors(): Open[] {
  return readdirSync('/proc/self/fd').flatMap((name) => {
    const link = `/proc/self/fd/${name}`;
    try {
      return { number: Number(name), target: readlinkSync(link), mode: lstatSync(link).mode };
    } catch {
      // This is the descriptor of the listing itself, which has been closed.
      return [];
    }
  });
}

/**
 * Nothing records which they are. But Node's first own descriptor is an epoll, and until the program
 * runs its others are of that sort, pipes of which it has both ends, and /dev/null.
 */
function findInherited(): number[] {
  const all = openDescriptors().filter(({ number }) => number > 2);
  const isAnonymous = ({ target }: Open): boolean => target.startsWith('anon_inode:');
  const firstOwn = Math.min(...all.filter(isAnonymous).map(({ number }) => number));
  const later = all.filter(({ number }) => number >= firstOwn);
  const hasBothEnds = ({ target, mode }: Open): boolean =>
    target.startsWith('pipe:') && later.some((end) => end.target === target && end.mode !== mode);
  const own = later.filter(
    (each) => isAnonymous(each) || hasBothEnds(each) || each.target === '/dev/null',
  );
  return all.filter((each) => !own.includes(each)).map(({ number }) => number);
}

let inherited: number[] = [];

/** Call before anything is opened, and before `process.stdout` or its like is touched. */
export function noteInherited(): void {
  try {
    inherited = findInherited();
  } catch {
    // Without /proc, a command gets the standard streams only.
  }
}

export function inheritedDescriptors(): number[] {
  return inherited;
}
