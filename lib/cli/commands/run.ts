import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';

import { type Command, CommanderError } from 'commander';

import { type ByteString, toByteString } from '../../base/byte-string.js';
import { preloadPath } from '../../mount/preload.js';
import { type Traffic } from '../../protocol/procedures/side.js';
import { checkCommand } from '../arguments.js';
import { blaming, ExitStatus } from '../failure.js';
import { defineCommand, type Job } from '../job.js';
import { addMountOptions, type MountFlags, planOf } from '../mount/flags.js';
import { showText } from '../output/names.js';

interface Flags extends MountFlags {
  stats?: boolean;
}

const KILL_AFTER_MS = 5000;

const NOTES = `
The command runs without a shell.
Exit status: the command's; 128 + N if signal N killed it; 126 if it cannot be run; 127 if it is
not found; 1 if the mount fails, or what was written cannot be synced; 2 for a wrong call.`;

/** The loader splits its list at spaces and colons, and expands dollar signs. */
function nameForLoader(library: string): string {
  if (!/[\s:$]/.test(library)) return library;
  const directory = mkdtempSync('/tmp/dafs-run-');
  process.on('exit', () => {
    rmSync(directory, { recursive: true, force: true });
  });
  symlinkSync(library, `${directory}/preload.so`);
  return `${directory}/preload.so`;
}

function environment(): NodeJS.ProcessEnv {
  const { LD_PRELOAD = '' } = process.env;
  return {
    UV_USE_IO_URING: '0', // or Node would read and write where the library cannot see it
    ...process.env,
    LD_PRELOAD: `${LD_PRELOAD} ${nameForLoader(preloadPath())}`.trim(),
  };
}

function describe({ reads, bytesRead, writes, bytesWritten }: Traffic): string {
  return `${reads} reads of ${bytesRead} bytes and ${writes} writes of ${bytesWritten} bytes went straight to the server`;
}

async function clearAway(path: ByteString, shown: string): Promise<void> {
  const { prepareMountPoint } = await import('../../mount/mount-point.js');
  console.error(`dafs: ${shown}: the mount's process has died`);
  await blaming({ shown }, () => prepareMountPoint(path));
}

async function run(
  job: Job,
  [url = '', directory = '', ...words]: string[],
  flags: Flags,
): Promise<void> {
  checkCommand(words, 'dafs run URL DIRECTORY');
  const env = environment();
  const plan = await planOf(job, url, directory, flags);
  const { BackgroundMount } = await import('../mount/background.js');
  const { runChild } = await import('../child/child.js');
  const cwd = process.cwd();
  const mount = await BackgroundMount.start({ plan, outlastsUs: false }, process.stderr.fd);
  try {
    // Or the command would start in the directory that the mount has covered.
    if (`${toByteString(cwd)}/`.startsWith(`${mount.path}/`))
      await blaming({ shown: showText(cwd) }, () =>
        Promise.resolve(cwd).then((path) => {
          process.chdir(path);
        }),
      );
    const { status } = await runChild({
      words,
      env,
      signal: new AbortController().signal,
      graceMs: KILL_AFTER_MS,
      onLateInterrupt: mount.hurry.bind(mount),
    });
    process.exitCode = status;
  } finally {
    process.chdir('/');
    const outcome = await mount.unmount();
    if (!outcome) await clearAway(mount.path, plan.shown.directory);
    else if (flags.stats) console.error(`dafs: ${describe(outcome.direct)}`);
    if (!outcome?.isClean) process.exitCode ||= ExitStatus.FAILED;
  }
}

export function addRunCommand(program: Command): void {
  const command = program
    .command('run')
    .summary("run a program on a server's files, at full speed")
    .description(
      'Mount a directory of a server while a command runs, and send its reads and writes straight to the server.',
    )
    .usage('[options] <url> <directory> -- <command> [arguments...]')
    .argument('<url>', 'the directory on the server')
    .argument('<directory>', 'where to show it')
    .argument('[command...]', 'the program and its arguments')
    .option('--stats', 'say at the end how much went straight to the server')
    .option('--library', 'only print the path of the library, for LD_PRELOAD')
    .on('option:library', () => {
      console.log(preloadPath());
      throw new CommanderError(0, 'dafs.library', '');
    });
  defineCommand(
    addMountOptions(command),
    [
      'dafs run dafs://host/data /mnt/data -- python3 train.py /mnt/data/set',
      'LD_PRELOAD=$(dafs run --library) sqlite3 /mnt/shared/db    # on an existing mount',
    ],
    run,
    NOTES,
  );
}
