// Ends a command with all that it has started. It has no process group of its own, because that
// would take the terminal from it, so its descendants are looked up in /proc.
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

export interface Identity {
  pid: number;
  /** Tells it from a later process with its pid. */
  startedAt: string;
}

interface Process extends Identity {
  parent: number;
  isZombie: boolean;
  isInForeground: boolean;
}

const POLL_MS = 25;

export function describeProcess(pid: number): Process | undefined {
  let stat: string;
  try {
    stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
  } catch {
    // The process has ended, or is hidden from this user, who then could not signal it either.
    return undefined;
  }
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  const [state, parent, group, , , terminalGroup] = fields;
  return {
    pid,
    parent: Number(parent),
    isZombie: state === 'Z',
    isInForeground: group === terminalGroup,
    startedAt: fields[19] ?? '',
  };
}

/** Those of `roots` that still run, and their descendants. Parents come first. */
function treesOf(roots: Identity[]): Process[] {
  const running = readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .flatMap((name) => describeProcess(Number(name)) ?? [])
    .filter(({ isZombie }) => !isZombie);
  const found = new Set(
    running.filter(({ pid, startedAt }) =>
      roots.some((root) => root.pid === pid && root.startedAt === startedAt),
    ),
  );
  for (const { pid } of found) for (const each of running) if (each.parent === pid) found.add(each);
  return [...found];
}

/** Gives those that took it: another user's process does not. */
function signalAll(processes: Process[], signal: NodeJS.Signals): Process[] {
  return processes.filter(({ pid }) => {
    try {
      return process.kill(pid, signal);
    } catch {
      // The process has ended or is another user's, so there is no point in waiting for it.
      return false;
    }
  });
}

/** SIGTERM, and SIGKILL for those that are left after `graceMs`. */
export async function endTree(root: Identity, graceMs: number): Promise<void> {
  let left = treesOf([root]);
  if (graceMs > 0) signalAll(left, 'SIGTERM');
  const deadline = performance.now() + graceMs;
  while (left.length > 0) {
    if (performance.now() >= deadline) left = signalAll(left, 'SIGKILL');
    await sleep(POLL_MS);
    left = treesOf(left);
  }
}
