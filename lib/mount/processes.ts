// What /proc tells of the thread that has made a request, and the request does not.
import { readFileSync } from 'node:fs';
import { constants } from 'node:os';

const { SIGINT, SIGKILL, SIGQUIT, SIGTERM } = constants.signals;

/** Empty for one that has gone, is hidden, or is in another namespace. */
function statusOf(pid: number): string {
  try {
    return readFileSync(`/proc/${pid}/status`, 'latin1');
  } catch {
    // The caller then gets no supplementary groups, and its pending signals count as unknown.
    return '';
  }
}

/** Whether the thread is in an uninterruptible wait, such as for the lock of a directory. */
export function isBlocked(pid: number): boolean {
  return /^State:\s+D/m.test(statusOf(pid));
}

export function groupsOf(pid: number): number[] {
  const [, list = ''] = /^Groups:(.*)$/m.exec(statusOf(pid)) ?? [];
  return (list.match(/\d+/g) ?? []).map(Number);
}

/** The kernel turns a fatal signal that is not caught into SIGKILL. */
export function pendingSignalsOf(pid: number): 'kill' | 'end' | 'none' | 'unknown' {
  const masks = [...statusOf(pid).matchAll(/^(?:Sig|Shd)Pnd:\s*\w*(\w{8})$/gm)];
  const pending = masks.reduce((all, [, digits = '']) => all | parseInt(digits, 16), 0);
  const has = (signal: number): boolean => (pending & (1 << (signal - 1))) !== 0;
  if (masks.length === 0) return 'unknown';
  if (has(SIGKILL)) return 'kill';
  return [SIGINT, SIGQUIT, SIGTERM].some(has) ? 'end' : 'none';
}
