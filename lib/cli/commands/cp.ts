import { type Command } from 'commander';

import { hasCode } from '../../base/errors.js';
import { forEachPair, type TargetOptions } from '../copy/operands.js';
import { syncDirectory, TreeCopy } from '../copy/tree-copy.js';
import { Failure } from '../failure.js';
import { type Place } from '../files/place.js';
import { defineFileCommand, type Job } from '../job.js';

interface CpOptions extends TargetOptions {
  recursive?: boolean;
  R?: boolean;
  archive?: boolean;
  preserve?: boolean;
  force?: boolean;
  clobber: boolean;
  /** Undefined without -L and -P. */
  dereference?: boolean;
}

/** A file copied to a symbolic link goes where that leads. */
async function behindLink(target: Place): Promise<Place> {
  if (!(await target.find())?.isSymbolicLink()) return target;
  const behind = await target.follow();
  if (!behind) throw new Failure(target, 'is a symbolic link that leads nowhere');
  // A pipe behind /dev/stdout has no path of its own.
  return behind.isFile() ? target.resolved() : target;
}

async function copy(job: Job, place: Place, named: Place, options: CpOptions): Promise<boolean> {
  const recursive = Boolean(options.recursive ?? options.R ?? options.archive);
  const stats = await ((options.dereference ?? !recursive) ? place.stat() : place.lstat());
  if (stats.isDirectory() && !recursive) throw new Failure(place, 'is a directory; use -r');
  const follows = options.clobber && !stats.isDirectory() && !stats.isSymbolicLink();
  const target = follows ? await behindLink(named) : named;
  let copies = 0;
  await new TreeCopy(job, {
    recursive,
    dereference: options.dereference ?? false,
    preserve: Boolean(options.preserve ?? options.archive),
    noClobber: !options.clobber,
    force: options.force ?? false,
    onCopied(source, to) {
      copies++;
      return job.tell(`${source.place.shown} -> ${to.shown}`);
    },
  }).copy({ place, stats }, target, follows ? await target.follow() : undefined);
  if (copies === 0) return false;
  await syncDirectory(target.parent).catch((error: unknown) => {
    // Only a user who may read a directory can sync it. A server syncs each new name itself.
    if (!hasCode(error, 'EACCES')) throw error;
    if (!target.isRemote)
      console.error(
        `dafs: ${target.shown}: its name is not synced, as its directory may not be read`,
      );
  });
  return true;
}

export function addCpCommand(program: Command): void {
  defineFileCommand(
    program
      .command('cp')
      .summary('copy files and directories')
      .description(
        'Copy files and directories. Holes are kept, and a file gets its name only when it is whole and synced.',
      )
      .usage('[options] <source...> <target>')
      .argument('<paths...>', 'the sources, and then the target: a new name, or a directory')
      .option('-r, --recursive', 'copy directories, and symbolic links as links')
      .option('-R', 'the same as -r')
      .option('-p, --preserve', 'keep modes and times, and owners where that is allowed')
      .option('-a, --archive', 'the same as -rp')
      .option('-f, --force', 'replace a file even if it may not be written')
      .option('-n, --no-clobber', 'leave existing files as they are')
      .option('-L, --dereference', 'follow every symbolic link of the sources')
      .option('-P, --no-dereference', 'follow none')
      .option('-T, --no-target-directory', 'the target is the new name, even if it is a directory')
      .option('-v, --verbose', 'name each thing copied')
      .option('-q, --quiet', 'show no progress bar'),
    ['dafs cp disk.img dafs://host/images/', 'dafs cp -a dafs://host/project dafs://other/backup'],
    (job, operands, options: CpOptions) =>
      forEachPair(job, operands, options, (source, target) => copy(job, source, target, options)),
  );
}
