import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { createInterface } from 'node:readline';

import { CLI, LISTEN } from '../support/environment.js';
import { finished, plainEnvironment, startClient, startServer } from '../support/fixtures.js';

/** A server that takes each caller's word for its name, and lets it act as the server's own user. */
export async function serverWithUsers(t, limits, options) {
  const own = { uid: process.getuid(), gid: process.getgid() };
  const authenticate = async ({ receive }) => ({ name: String(await receive()), ...own });
  const logged = [];
  const started = await startServer(t, {
    onLog: (entry) => entry.event === 'limit_reached' && logged.push(entry),
    auth: { authenticate },
    rootSquash: false,
    limits,
    ...options,
  });
  const join = (name, more, url = started.url) =>
    startClient(t, url, { auth: { authenticate: ({ send }) => send(name) }, ...more });
  return { ...started, join, logged };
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

/** `dafs serve` with this limit of open files. `limitsLogged()` stops it. */
export async function spawnLimitedServer(t, root, descriptors, args) {
  const serve = [CLI, 'serve', root, '--host', LISTEN.host, '--port', '0', '--log-format', 'json'];
  const child = spawn('prlimit', [`--nofile=${descriptors}`, process.execPath, ...serve, ...args], {
    stdio: ['ignore', 'pipe', 'pipe'],
    env: plainEnvironment(),
  });
  const ended = finished(child);
  const stop = () => {
    child.kill('SIGKILL');
    return ended;
  };
  t.teardown(stop);
  const [url] = await Promise.race([
    once(createInterface(child.stdout), 'line'),
    ended.then(({ stderr }) => Promise.reject(new Error(`the server ended: ${stderr}`))),
  ]);
  const limitsLogged = async () => {
    const lines = (await stop()).stderr.trim().split('\n');
    return lines.map((line) => JSON.parse(line)).filter(({ event }) => event === 'limit_reached');
  };
  return { root, url, limitsLogged };
}
