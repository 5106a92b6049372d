// Which directory holds an export's state.
import { createHash } from 'node:crypto';
import { existsSync, realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { basename, dirname, isAbsolute, join, resolve } from 'node:path';

import { invalidValue, printable } from '../base/errors.js';
import { FORMAT } from './disk-shelf.js';

const NAMED = 'exports';

/** As far as it exists. */
function realPathOf(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(realPathOf(dirname(path)), basename(path));
}

/** `twin` tells apart exports of one root. */
export function defaultStateDirectory(realRoot: string, twin = ''): string {
  const home = process.env.XDG_STATE_HOME ?? '';
  const hash = createHash('sha256').update(`${realRoot}\0${twin}`).digest('hex').slice(0, 16);
  const label = basename(realRoot)
    .replace(/[^\w-]/g, '_')
    .slice(0, 40);
  return join(
    isAbsolute(home) ? home : join(homedir(), '.local/state'),
    'dafs',
    `${label}-${hash}`,
  );
}

/** Refuses a directory whose state would be passed over, because it is laid out for other exports. */
export function chosenStateDirectory(stateDir: string, exportName: string | undefined): string {
  const path = resolve(stateDir);
  const own = exportName === undefined ? path : join(path, NAMED, exportName);
  if (exportName === undefined ? existsSync(join(path, NAMED)) : existsSync(join(path, FORMAT))) {
    throw invalidValue(
      `'${printable(path)}' has the state of ${exportName === undefined ? 'named exports' : 'a single export'}. ` +
        `That of a single export lies in stateDir itself, and that of a named one in ${NAMED}/NAME: ` +
        'move the files, or choose another stateDir',
    );
  }
  return own;
}

/** Nothing lies outside '/', so that export is let be. */
export function checkOutside(
  what: string,
  path: string,
  realRoots: readonly string[],
  advice: string,
): void {
  const real = `${realPathOf(path)}/`;
  const root = realRoots.find((each) => real.startsWith(`${each}/`));
  if (root === undefined) return;
  throw invalidValue(
    `${what} '${printable(path)}' lies inside the export '${printable(root)}', ` +
      `where clients could change it. ${advice}`,
  );
}
