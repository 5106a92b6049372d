import { type Command, Option } from 'commander';

import { type DafsError, invalidValue } from '../../base/errors.js';
import { checkCommand } from '../arguments.js';
import { type ConnectionFlags, FENCE_ID_VARIABLE, ownClientId } from '../connection.js';
import { blaming, ExitStatus, reasonOf } from '../failure.js';
import { defineFileCommand, type Job } from '../job.js';
import { MAX_TIMER_MS, parseId, parseSize, secondsWithin, wholeNumberUpTo } from '../values.js';

interface LockFlags extends ConnectionFlags {
  shared?: boolean;
  nonblock?: boolean;
  /** In milliseconds, as is `killAfter`. */
  timeout?: number;
  killAfter?: number;
  conflictExitCode: number;
  persistent?: boolean;
  repair?: boolean;
  position?: number;
  length?: number;
  verbose?: boolean;
}

const KILL_AFTER_MS = 5000;

const NOTES = `
The command runs without a shell. If the lock is lost, the command is ended.
Exit status: the command's; 128 + N if signal N killed it; 126 if it cannot be run; 127 if it is
not found; that of -E if another has the lock; 1 if the lock is lost or broken; 2 for a wrong call.`;

function reasonOfLoss({ reason }: AbortSignal): string {
  return reasonOf(reason as DafsError).replace(/^[^:]*: |\. Release it.*$/g, '');
}

async function run(job: Job, [url = '', ...words]: string[], flags: LockFlags): Promise<void> {
  const { shared = false, persistent, repair, position, length, fenceId } = flags;
  const place = job.remotePlace(url);
  checkCommand(words, 'dafs lock URL');
  if ((position ?? 0) + (length ?? 0) > Number.MAX_SAFE_INTEGER)
    throw invalidValue(`--position and --length reach past byte ${Number.MAX_SAFE_INTEGER}`);
  const say = (text: string): void => {
    console.error(`dafs: ${place.shown}: ${text}`);
  };
  // The other commands start faster without these.
  const { LockedFile } = await import('../lock/locked-file.js');
  const { runChild } = await import('../child/child.js');

  const file = await LockedFile.open(place, shared);
  const lock = await file.lock(
    { type: shared ? 'read' : 'write', position, length, persistent, repair },
    flags.nonblock ? 0 : (flags.timeout ?? Infinity),
    (obstacle) => {
      if (flags.verbose) say(`${obstacle} is in the way`);
    },
  );
  if (!lock) {
    process.exitCode = flags.conflictExitCode;
    job.losePatience();
    return;
  }

  const { signal } = lock;
  const reportLoss = (): void => {
    say(`the lock was lost: ${reasonOfLoss(signal)}`);
    process.exitCode = ExitStatus.FAILED;
  };
  const isLost = (): boolean => signal.aborted;
  if (isLost()) {
    reportLoss();
    return;
  }
  signal.addEventListener('abort', reportLoss);
  const { status, hasRun, wasInterrupted } = await runChild({
    words,
    env: { ...process.env, [FENCE_ID_VARIABLE]: fenceId },
    signal,
    graceMs: flags.killAfter ?? KILL_AFTER_MS,
    onLateInterrupt() {
      job.losePatience();
    },
  });
  if (wasInterrupted || isLost()) job.losePatience();
  const isCutShort = wasInterrupted && status !== 0;
  if (hasRun && !isCutShort && !isLost()) await file.hearFromServer();
  if (isLost()) return;

  const isHalfDone = status !== 0 && (repair ?? (persistent && hasRun));
  if (isHalfDone || isCutShort) signal.removeEventListener('abort', reportLoss);
  if (isHalfDone) say('the command failed, so the lock is broken until --repair succeeds');
  await job.attempt(() => (isHalfDone ? file.breakLock() : blaming(place, () => lock.release())));
  if (status !== 0) process.exitCode = status;
}

export function addLockCommand(program: Command): void {
  const seconds = secondsWithin(0, MAX_TIMER_MS);
  const command = program
    .command('lock')
    .summary('run a command while holding a lock')
    .description('Lock a file, run a command, and unlock. It waits its turn, as flock(1) does.')
    .usage('[options] <url> -- <command> [arguments...]')
    .argument('<url>', 'the file, which is created if it is missing')
    .argument('[command...]', 'the program and its arguments')
    .addOption(
      new Option('-s, --shared', 'take a read lock, which others may have too').conflicts([
        'exclusive',
        'persistent',
        'repair',
      ]),
    )
    .option('-x, --exclusive', 'take a write lock, as is the default')
    .option('-n, --nonblock', 'do not wait')
    .option('-w, --timeout <seconds>', 'wait no longer than this', seconds)
    .option(
      '-E, --conflict-exit-code <status>',
      'the exit status when -n or -w gives up',
      wholeNumberUpTo(255),
      1,
    )
    .option('--position <bytes>', 'lock from this byte on (default: 0)', parseSize)
    .option('--length <bytes>', 'lock this many (default, and 0: all that follow)', parseSize)
    .option('--persistent', 'leave the lock broken unless the command succeeds')
    .option('--repair', 'take a lock even if it is broken, and mend it if the command succeeds')
    .option(
      '--kill-after <seconds>',
      'when the lock is lost, the time from SIGTERM to SIGKILL (default: 5)',
      seconds,
    )
    .option('-v, --verbose', 'say whose lock is in the way')
    .option(
      '--client-id <id>',
      "the holder's name; an earlier client of that name is ended",
      parseId,
    )
    .hook('preAction', () => {
      const { clientId, fenceId = clientId } = command.opts<LockFlags>();
      command.setOptionValue('fenceId', fenceId);
      command.setOptionValue('clientId', clientId ?? ownClientId());
    });
  defineFileCommand(
    command,
    [
      'dafs lock -n dafs://host/locks/backup -- ./backup.sh --full',
      'dafs lock --persistent dafs://host/db/lock -- ./migrate',
    ],
    run,
    NOTES,
  );
}
