import { type Command } from 'commander';

import { doNothing } from '../../base/abort.js';
import { hasCode, ignoring } from '../../base/errors.js';
import { checkReplacement, forEachPair, intoItself, type TargetOptions } from '../copy/operands.js';
import { syncDirectory, TreeCopy } from '../copy/tree-copy.js';
import { Failure } from '../failure.js';
import { type Found, isBelow } from '../files/identity.js';
import { type Place } from '../files/place.js';
import { removeEntry, removeTree, type Witness } from '../files/removal.js';
import { defineFileCommand, type Job } from '../job.js';

const NOT_A_ROOT = 'cannot move the root of an export or a file system';

interface MvOptions extends TargetOptions {
  clobber: boolean;
}

/** Enough to tell whether a file is still the one that was copied. */
interface Original {
  place: Place;
  isDirectory: boolean;
  version: string;
}

/** For clearing up after a failure that has been reported. */
const UNHEARD: Witness = {
  attempt: (work) =>
    work().then(
      () => true,
      () => false,
    ),
  tell: () => Promise.resolve(),
};

function originalOf({ place, stats }: Found): Original {
  const isDirectory = stats.isDirectory();
  // A directory changes as it is emptied, and refuses to go if something has been added.
  const version = isDirectory ? `${stats.ino}` : `${stats.ino} ${stats.size} ${stats.mtimeMs}`;
  return { place, isDirectory, version };
}

/** False if the two are on different file systems. */
async function rename(source: Place, target: Place): Promise<boolean> {
  if (source.origin !== target.origin) return false;
  try {
    await source.call((fs, path) => fs.rename(path, target.bytes));
    return true;
  } catch (error) {
    if (hasCode(error, 'EXDEV')) return false;
    if (!(error instanceof Failure)) throw error;
    throw new Failure(source, `cannot move to ${target.shown}: ${error.reason}`);
  }
}

/** A directory is built under a hidden name, so that the target appears whole or not at all. */
async function copyDirectory(tree: TreeCopy, source: Found, target: Place): Promise<void> {
  const temporary = target.temporarySibling();
  try {
    await tree.copy(source, temporary);
    if (!tree.isComplete)
      throw new Failure(source.place, 'not moved, as not all of it could be copied');
    await target.call((fs, path) => fs.rename(temporary.bytes, path));
  } catch (error) {
    // The first error is the one to report. At worst a hidden directory stays behind.
    await removeTree(temporary, UNHEARD).catch(doNothing);
    throw error;
  }
}

/** Returns what has a durable copy: each directory before what it holds. */
async function copyDurably(
  job: Job,
  source: Found,
  target: Place,
  { clobber }: MvOptions,
): Promise<Original[]> {
  const originals: Original[] = [];
  const tree = new TreeCopy(job, {
    recursive: true,
    dereference: false,
    preserve: true,
    noClobber: !clobber,
    force: true,
    async onCopied(found) {
      if (await found.place.isRemoteRoot(found.stats)) throw new Failure(found.place, NOT_A_ROOT);
      originals.push(originalOf(found));
    },
  });
  if (source.stats.isDirectory()) await copyDirectory(tree, source, target);
  else await tree.copy(source, target);
  await syncDirectory(target.parent);
  return originals;
}

/** Only what was copied goes, and only if it is as it was then. */
async function removeOriginals(job: Job, originals: Original[]): Promise<boolean> {
  const kept: string[] = [];
  for (const { place, isDirectory, version } of originals.reverse()) {
    if (isDirectory && kept.at(-1)?.startsWith(place.child('').path)) continue;
    const isGone = await job.attempt(async () => {
      const stats = await place.find();
      if (stats && originalOf({ place, stats }).version !== version) {
        throw new Failure(place, 'changed while it was copied, and is kept');
      }
      await removeEntry(place, isDirectory);
    });
    if (!isGone) kept.push(place.path);
  }
  return kept.length === 0;
}

async function checkEmpty(directory: Place): Promise<void> {
  const entries = directory.entries();
  const { done } = await entries.next();
  await entries.return(undefined);
  if (!done) throw new Failure(directory, 'directory not empty');
}

async function move(job: Job, place: Place, target: Place, options: MvOptions): Promise<boolean> {
  const source = { place, stats: await place.withoutSlash.lstat() };
  const isDirectory = source.stats.isDirectory();
  if (!place.isEntry) throw new Failure(place, "cannot move '.', '..' or the root");
  if (await place.isRemoteRoot(source.stats)) throw new Failure(place, NOT_A_ROOT);
  if (!isDirectory && place.path.endsWith('/')) throw new Failure(place, 'not a directory');
  const existing = await target.find();
  if (existing && !options.clobber) return false;
  await checkReplacement(source, target, existing);
  if (isDirectory && (await isBelow(target, source))) throw intoItself(place, target);

  if (!(await rename(place, target))) {
    // This only saves a copy that would be in vain. The final rename refuses a full directory too.
    if (existing?.isDirectory()) await checkEmpty(target).catch(ignoring('EACCES'));
    else if (existing && !existing.isFile() && !existing.isSymbolicLink()) {
      throw new Failure(target, 'is a special file, and is not replaced');
    }
    const originals = await copyDurably(job, source, target, options);
    if (originals.length === 0) return false;
    if (!(await removeOriginals(job, originals))) return true;
  }
  await job.tell(`${place.shown} -> ${target.shown}`);
  return true;
}

export function addMvCommand(program: Command): void {
  defineFileCommand(
    program
      .command('mv')
      .summary('move or rename files and directories')
      .description(
        'Move or rename files and directories. Between file systems, a source is removed only when its copy is whole and synced.',
      )
      .usage('[options] <source...> <target>')
      .argument('<paths...>', 'the sources, and then the target: a new name, or a directory')
      .option('-f, --force', 'replace existing files, as is the default')
      .option('-n, --no-clobber', 'leave existing files as they are')
      .option('-T, --no-target-directory', 'the target is the new name, even if it is a directory')
      .option('-v, --verbose', 'name each source moved')
      .option('-q, --quiet', 'show no progress bar'),
    ['dafs mv dafs://host/draft dafs://host/final', 'dafs mv *.log dafs://host/logs/'],
    (job, operands, options: MvOptions) =>
      forEachPair(job, operands, options, (source, target) => move(job, source, target, options)),
  );
}
