// The command that runs under a lock, or on a mount.
import { spawn } from 'node:child_process';
import { isatty } from 'node:tty';
import { fileURLToPath } from 'node:url';
import { getSystemErrorMap } from 'node:util';

import { doNothing, onAbort } from '../../base/abort.js';
import { asError } from '../../base/errors.js';
import { native } from '../../transport/addon.js';
import { reasonOf } from '../failure.js';
import { showText } from '../output/names.js';
import { MAX_TIMER_MS } from '../values.js';
import { inheritedDescriptors } from './inherited.js';
import { describeProcess, endTree, type Identity } from './process-tree.js';

export interface Launch {
  words: string[];
  env: NodeJS.ProcessEnv;
  /** Ends the command, and all that it has started. */
  signal: AbortSignal;
  /** From SIGTERM to SIGKILL. */
  graceMs: number;
  /** Hears of the first request to end that comes after the command has ended. */
  onLateInterrupt: () => void;
}

export interface Outcome {
  /** As a shell would give it. */
  status: number;
  hasRun: boolean;
  /** Whether somebody has asked us to end. */
  wasInterrupted: boolean;
}

const KEYBOARD: NodeJS.Signals[] = ['SIGINT', 'SIGQUIT'];
const ENDING: NodeJS.Signals[] = [...KEYBOARD, 'SIGTERM', 'SIGHUP'];
const PASSED_ON: NodeJS.Signals[] = [...ENDING, 'SIGUSR1', 'SIGUSR2', 'SIGALRM'];
const END_ORPHAN = fileURLToPath(new URL('end-orphan.js', import.meta.url));

/** The terminal has then signalled the command too, and a second Ctrl-C often means "at once". */
function isFromKeyboard(signal: NodeJS.Signals): boolean {
  return KEYBOARD.includes(signal) && isatty(0) && !!describeProcess(process.pid)?.isInForeground;
}

/**
 * If we are killed, what it relies on goes and the command must not run on. A small process waits for its
 * pipe from us to close, and then sees to that. Returns what dismisses it.
 */
function postGuard({ pid, startedAt }: Identity, graceMs: number): () => void {
  const action = [process.execPath, END_ORPHAN, String(pid), startedAt, String(graceMs)];
  const guard = spawn('/bin/sh', ['-c', 'read -r line || exec "$@"', 'dafs-guard', ...action], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  guard.on('error', ({ code }: NodeJS.ErrnoException) => {
    warnUnguarded(`/bin/sh cannot be started (${code})`);
  });
  return () => guard.kill('SIGKILL');
}

function warnUnguarded(cause: string): void {
  console.error(`dafs: ${cause}, so the command will go on if this process is killed`);
}

/** The guard comes first, so that there is no moment at which the command could outlive us. */
function startGuarded(
  words: string[],
  variables: string[],
  graceMs: number,
): { pid: number; identity: Identity | undefined; dismissGuard: () => void } {
  let identity: Identity | undefined;
  let dismissGuard = doNothing;
  const prepare = (pid: number): void => {
    identity = describeProcess(pid);
    if (identity) dismissGuard = postGuard(identity, graceMs);
    else warnUnguarded('/proc cannot be read');
  };
  try {
    const pid = native((addon) =>
      addon.startProcess(words, variables, inheritedDescriptors(), prepare),
    );
    return { pid, identity, dismissGuard };
  } catch (error) {
    dismissGuard();
    throw error;
  }
}

/** Not through node:child_process, which takes death by a real-time signal for success. */
function statusOf(pid: number, onEnd: () => void): Promise<number> {
  return new Promise((resolve) => {
    const keepAlive = setInterval(doNothing, MAX_TIMER_MS);
    const look = (): void => {
      const status = native((addon) => addon.reapProcess(pid));
      if (status === undefined) return;
      clearInterval(keepAlive);
      process.off('SIGCHLD', look);
      onEnd();
      resolve(status);
    };
    process.on('SIGCHLD', look);
    look();
  });
}

/** `onPid` hears of the command's pid, and of undefined once that could be another's. */
async function supervise(
  { words, env, signal, graceMs }: Launch,
  onPid: (pid: number | undefined) => void,
): Promise<number> {
  const variables = Object.entries(env).flatMap(([name, value]) =>
    value === undefined ? [] : `${name}=${value}`,
  );
  const { pid, identity, dismissGuard } = startGuarded(words, variables, graceMs);
  onPid(pid);
  let ending: Promise<void> | undefined;
  const stopListening = onAbort(signal, () => {
    if (identity) ending = endTree(identity, graceMs);
    else process.kill(pid, 'SIGKILL');
  });
  const status = await statusOf(pid, () => {
    stopListening();
    onPid(undefined);
  });
  await ending;
  dismissGuard();
  return status;
}

/** Runs it without a shell, and passes signals on to it. `signal` must not have aborted. */
export async function runChild(launch: Launch): Promise<Outcome> {
  let pid: number | undefined;
  let hasRun = false as boolean;
  let wasInterrupted = false;
  let isOver = false;
  // Ctrl-C can end the command before we hear of it, and must not then end us before we have tidied up.
  const settle = (): void => {
    if (wasInterrupted) for (const signal of PASSED_ON) process.off(signal, passOn);
  };
  const passOn = (signal: NodeJS.Signals): void => {
    wasInterrupted ||= ENDING.includes(signal);
    if (isOver) {
      if (wasInterrupted) launch.onLateInterrupt();
      settle();
      return;
    }
    try {
      if (pid !== undefined && !isFromKeyboard(signal)) process.kill(pid, signal);
    } catch {
      // The command has just ended, or has become another user's. Its exit status is still awaited.
    }
  };
  for (const signal of PASSED_ON) process.on(signal, passOn);
  try {
    const status = await supervise(launch, (running) => {
      pid = running;
      hasRun = true;
    });
    return { status, hasRun, wasInterrupted };
  } catch (thrown) {
    if (hasRun) throw thrown;
    const error: NodeJS.ErrnoException = asError(thrown);
    const isMissing = error.code === 'ENOENT';
    const reason = isMissing
      ? 'command not found'
      : (getSystemErrorMap().get(error.errno ?? 0)?.[1] ?? reasonOf(error));
    console.error(`dafs: ${showText(launch.words[0] ?? '')}: ${reason}`);
    return { status: isMissing ? 127 : 126, hasRun, wasInterrupted };
  } finally {
    isOver = true;
    settle();
  }
}
