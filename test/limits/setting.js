import { readdirSync, readFileSync, statSync } from 'node:fs';

import { startClient, startServer } from '../support/fixtures.js';

/** A server that takes each caller's word for its name, and lets it act as the server's own user. */
export async function serverWithUsers(t, limits, options) {
  const own = { uid: process.getuid(), gid: process.getgid() };
  const authenticate = async ({ receive }) => ({ name: String(await receive()), ...own });
  const started = await startServer(t, {
    auth: { authenticate },
    rootSquash: false,
    limits,
    ...options,
  });
  const join = (name, more, url = started.url) =>
    startClient(t, url, { auth: { authenticate: ({ send }) => send(name) }, ...more });
  return { ...started, join };
}

export const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

export function descriptorsOf(pid) {
  return readdirSync(`/proc/${pid}/fd`).length;
}

/** Descriptors by inode. */
export function socketsOf(pid) {
  const all = readdirSync(`/proc/${pid}/fd`).flatMap((name) => {
    const stats = statSync(`/proc/${pid}/fd/${name}`, { throwIfNoEntry: false });
    return stats?.isSocket() ? [[stats.ino, Number(name)]] : [];
  });
  return new Map(all);
}

/** The mappings of memory that clients have shared, with their lengths. */
export function sharedMappingsOf(pid) {
  const lines = readFileSync(`/proc/${pid}/maps`, 'latin1').split('\n');
  return lines
    .filter((line) => line.includes('memfd:dafs'))
    .map((line) => line.split(/[- ]/, 2).map((hex) => parseInt(hex, 16)))
    .map(([start, end]) => ({ start, length: end - start }));
}
