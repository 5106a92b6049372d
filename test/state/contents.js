// Looks into state directories.
import { createHash } from 'node:crypto';
import { cpSync, readdirSync, readFileSync } from 'node:fs';

import { systemClock } from '../../dist/base/clock.js';
import { DiskShelf } from '../../dist/state/disk-shelf.js';
import { Journal } from '../../dist/state/journal.js';
import { temporaryDirectory } from '../support/fixtures.js';

export const TABLES = ['store', 'clients', 'sessions', 'responses', 'claims', 'locks', 'fences'];

/** A digest of each file, by its name. */
export function filesIn(directory) {
  const names = readdirSync(directory).sort();
  return Object.fromEntries(
    names.map((name) => [
      name,
      createHash('md5')
        .update(readFileSync(`${directory}/${name}`))
        .digest('hex'),
    ]),
  );
}

export function copyOf(t, directory) {
  const copy = temporaryDirectory(t);
  cpSync(directory, copy, { recursive: true });
  return copy;
}

/** The rows of each table. No server may be using the directory. */
export async function tablesIn(directory, names = TABLES) {
  const journal = await Journal.load(await DiskShelf.open(directory), systemClock);
  await journal.close();
  return Object.fromEntries(names.map((name) => [name, [...journal.table(name).rows.values()]]));
}
