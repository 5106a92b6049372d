import { closeSync, openSync } from 'node:fs';

import { type Command } from 'commander';

import { invalidValue } from '../../base/errors.js';
import { blaming, ExitStatus } from '../failure.js';
import { defineCommand, type Job, URL_NOTES } from '../job.js';
import { addMountOptions, type MountFlags, type Plan, planOf } from '../mount/flags.js';
import { showName, showText } from '../output/names.js';

interface Flags extends MountFlags {
  daemon?: boolean;
  logFile?: string;
}

async function startDaemon(plan: Plan, logFile: string | undefined): Promise<void> {
  const { BackgroundMount } = await import('../mount/background.js');
  const log =
    logFile === undefined
      ? 'ignore'
      : await blaming({ shown: showText(logFile) }, () => Promise.resolve(openSync(logFile, 'a')));
  const mount = await BackgroundMount.start({ plan, outlastsUs: true }, log);
  if (log !== 'ignore') closeSync(log);
  mount.leave();
  console.log(String(mount.pid));
}

async function run(job: Job, [url = '', directory = '']: string[], flags: Flags): Promise<void> {
  if (flags.logFile !== undefined && !flags.daemon) throw invalidValue('--log-file needs --daemon');
  const plan = await planOf(job, url, directory, flags);
  if (flags.daemon) return startDaemon(plan, flags.logFile);
  const { serveMount } = await import('../mount/serving.js');
  const { isClean } = await serveMount(plan, (path) => {
    console.log(showName(path));
  });
  if (!isClean) process.exitCode = ExitStatus.FAILED;
}

export function addMountCommand(program: Command): void {
  const command = program
    .command('mount')
    .summary("show a server's files to any program")
    .description(
      'Mount a directory of a server, print the mount point, and run until SIGINT, SIGTERM or `fusermount3 -u`.',
    )
    .argument('<url>', 'the directory on the server')
    .argument('<directory>', 'where to show it')
    .option('--daemon', 'go into the background once it is mounted, and print the pid')
    .option('--log-file <file>', 'with --daemon: add its warnings to this file');
  defineCommand(
    addMountOptions(command),
    [
      'dafs mount dafs://host/projects ~/projects',
      'dafs mount --daemon --allow-other dafs://host /mnt/shared',
    ],
    run,
    URL_NOTES,
  );
}
