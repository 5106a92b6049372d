// Runs a mount in this process.
import { type ByteString } from '../../base/byte-string.js';
import { asError, DafsError, hasCode, printable } from '../../base/errors.js';
import { Mount, type Outcome } from '../../mount/mount.js';
import { cannotConnect, Failure, reasonOf } from '../failure.js';
import { type Plan } from './flags.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

async function start({ settings, shown }: Plan): Promise<Mount> {
  try {
    return await Mount.start(settings, (line) => {
      console.error(`dafs: ${printable(line)}`);
    });
  } catch (thrown) {
    const error: NodeJS.ErrnoException = asError(thrown);
    if (error.code === undefined || error.code.startsWith('ERR_')) throw error;
    const isServers = error instanceof DafsError && error.syscall === 'connect';
    const subject = { shown: isServers ? shown.server : shown.directory };
    const wasReached = !isServers || hasCode(error, 'ENOENT', 'ENOTDIR', 'ELOOP');
    const reason = reasonOf(error);
    throw new Failure(subject, wasReached ? `cannot mount: ${reason}` : cannotConnect(reason));
  }
}

/**
 * Lasts until a signal, an unmount or `stop`. A signal after that hurries it. Throws a Failure if it
 * cannot mount.
 */
export async function serveMount(
  plan: Plan,
  onReady: (path: ByteString) => void,
  stop = new Promise<unknown>(() => undefined),
): Promise<Outcome> {
  const hurry = new AbortController();
  let onSignal = (): void => undefined;
  const signalled = new Promise<void>((resolve) => (onSignal = resolve));
  const listener = (): void => {
    onSignal();
  };
  for (const signal of SIGNALS) process.on(signal, listener);
  try {
    const mount = await start(plan);
    process.chdir('/'); // or it could keep another file system busy
    onReady(mount.path);
    await Promise.race([mount.ended, signalled, stop]);
    onSignal = () => {
      hurry.abort();
    };
    return await mount.close(hurry.signal);
  } finally {
    for (const signal of SIGNALS) process.off(signal, listener);
  }
}
