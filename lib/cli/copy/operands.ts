// What cp and mv have in common: which source goes where, and what may replace what.
import { type Stats } from 'node:fs';

import { ignoring, invalidValue } from '../../base/errors.js';
import { Failure } from '../failure.js';
import { areSame, type Found } from '../files/identity.js';
import { type Place } from '../files/place.js';
import { type Job } from '../job.js';

export interface TargetOptions {
  /** False with -T. */
  targetDirectory: boolean;
}

/** Runs `work` on each source and its target, and goes on after a failure. */
export async function forEachPair(
  job: Job,
  operands: string[],
  { targetDirectory }: TargetOptions,
  work: (source: Place, target: Place) => Promise<boolean>,
): Promise<void> {
  const sources = operands.map((operand) => job.place(operand));
  const last = sources.pop();
  if (!last || sources.length === 0) throw invalidValue('give a source and a target');
  if (!targetDirectory && sources.length > 1) throw invalidValue('-T takes one source');
  const isInto = targetDirectory && (await last.follow())?.isDirectory();
  if (!isInto && sources.length > 1) throw new Failure(last, 'not a directory');

  const made = new Set<string>();
  await job.deferringSignals(async () => {
    for (const source of sources) {
      const target = isInto ? last.child(source.isEntry ? source.name : '.') : last;
      await job.attempt(async () => {
        if (made.has(target.path) && !(await target.lstat()).isDirectory()) {
          throw new Failure(
            source,
            `would overwrite ${target.shown}, which another source has just become`,
          );
        }
        if (await work(source, target)) made.add(target.path);
      });
    }
  });
}

/** Fails unless `source` may take the place of what is at `target`. */
export async function checkReplacement(
  source: Found,
  target: Place,
  existing: Stats | undefined,
): Promise<void> {
  const isDirectory = source.stats.isDirectory();
  if (!existing) {
    if (!isDirectory && target.path.endsWith('/')) throw new Failure(target, 'not a directory');
    return;
  }
  // A link put in the place of the file that it leads to would be all that is left of it.
  const behind = source.stats.isSymbolicLink()
    ? await source.place.follow().catch(ignoring('EACCES'))
    : undefined;
  for (const stats of behind ? [source.stats, behind] : [source.stats]) {
    if (await areSame({ place: source.place, stats }, { place: target, stats: existing })) {
      throw new Failure(source.place, `is the same file as ${target.shown}`);
    }
  }
  if (isDirectory !== existing.isDirectory()) {
    throw new Failure(target, isDirectory ? 'not a directory' : 'is a directory');
  }
}

export function intoItself(source: Place, target: Place): Failure {
  return new Failure(source, `cannot go into itself, at ${target.shown}`);
}
