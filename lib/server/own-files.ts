// The files that say who gets in, and the server's state, must be out of every client's reach.
import { lstatSync, readlinkSync } from 'node:fs';
import { dirname, isAbsolute, join } from 'node:path';

import { invalidValue, printable } from '../base/errors.js';
import { hasScheme } from '../base/url.js';
import { checkOutside } from '../state/location.js';
import { type ServerSettings } from './options.js';

// As in Linux.
const MAX_LINKS = 40;

export function secretFilesOf({ auth, cell }: ServerSettings): string[] {
  if (auth === undefined) return [];
  const cellFile = cell && !hasScheme(cell.repository) ? [cell.repository] : [];
  if (auth === 'none') return cellFile;
  const usualKeytab = process.env.KRB5_KTNAME?.replace(/^(WR)?FILE:/, '') ?? '/etc/krb5.keytab';
  const keytab = auth.kerberos && (auth.kerberos.keytab ?? usualKeytab);
  return [auth.passwordFile, keytab, ...cellFile].flatMap((path) => path ?? []);
}

function isLink(path: string): boolean {
  try {
    return lstatSync(path).isSymbolicLink();
  } catch {
    return false; // whoever opens the path reports that
  }
}

/** The real path of each thing that the kernel passes as it follows `path`, and last of its end. */
function stationsOf(path: string): string[] {
  const stations: string[] = [];
  const names = (isAbsolute(path) ? path : `${process.cwd()}/${path}`).split('/');
  let [reached, links] = ['/', 0];
  for (let name = names.shift(); name !== undefined; name = names.shift()) {
    stations.push((reached = join(reached, name)));
    if (!isLink(reached) || ++links > MAX_LINKS) continue;
    const target = readlinkSync(reached);
    reached = isAbsolute(target) ? '/' : dirname(reached);
    names.unshift(...target.split('/'));
  }
  return stations;
}

/** The first thing inside the export that `path` is, or passes through. */
export function stationInside(realRoot: string, path: string): string | undefined {
  return stationsOf(path).find((each) => each.startsWith(`${realRoot}/`));
}

/** Also refuses a path that only passes through an export, where a client could lead it elsewhere. */
export function checkOutOfReach(
  what: string,
  path: string,
  realRoots: readonly string[],
  advice: string,
): void {
  checkOutside(what, stationsOf(path).at(-1) as string, realRoots, advice);
  for (const root of realRoots) {
    const inside = stationInside(root, path);
    if (inside === undefined) continue;
    throw invalidValue(
      `${what} '${printable(path)}' is reached through '${printable(inside)}', inside the export ` +
        `'${printable(root)}', where clients could change it. ${advice}`,
    );
  }
}
