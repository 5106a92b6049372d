// Servers, clients and directories that last as long as one test.
import { spawn } from 'node:child_process';
import { createCipheriv, createHash } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';

import { connect, serve } from 'dafs-native';

import { CLI, LISTEN, PROJECT } from './environment.js';

export function temporaryDirectory(t) {
  const directory = mkdtempSync(join(tmpdir(), 'dafs-test-'));
  t.teardown(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** For a program that cannot be told to pick its own. */
export async function freePort() {
  const probe = createServer();
  await once(probe.listen(0, '127.0.0.1'), 'listening');
  const { port } = probe.address();
  await new Promise((resolve) => probe.close(resolve));
  return port;
}

/** Bytes that look random, and are the same for the same seed. */
export function seededBytes(length, seed = 1) {
  const key = createHash('md5').update(String(seed)).digest();
  return createCipheriv('aes-128-ctr', key, key).update(Buffer.alloc(length));
}

/** A server in this process, on a new directory unless told what to export. */
export async function startServer(t, options = {}) {
  const root =
    options.root ?? (options.memory || options.exports ? undefined : temporaryDirectory(t));
  const server = await serve({ ...LISTEN, ...options, root });
  t.teardown(() => server.close());
  return { root, server, url: server.url };
}

export async function startClient(t, url, options) {
  const client = await connect(url, options);
  t.teardown(() => {
    // With unsynced writes, it would wait for a server that the test has ended.
    const patience = new AbortController();
    const timer = setInterval(() => client.stats().connected || patience.abort(), 20);
    // A test that leaves a failure for close() to report checks that itself.
    const closing = client.close({ signal: patience.signal }).catch(() => {});
    return closing.finally(() => clearInterval(timer));
  });
  return client;
}

/** A server in this process, and a client with these options. */
export async function startPair(t, options, serverOptions) {
  const started = await startServer(t, serverOptions);
  return { ...started, client: await startClient(t, started.url, options) };
}

/** `dafs serve` in a process of its own. `wrapper` is a command to run it under. */
export async function spawnServer(
  t,
  { root = temporaryDirectory(t), args = [], wrapper = [] } = {},
) {
  const listen = ['--host', LISTEN.host, '--port', '0'];
  if (LISTEN.auth) listen.push('--auth', LISTEN.auth, '--no-root-squash');
  const [command, ...rest] = [...wrapper, process.execPath, CLI, 'serve', root, ...listen, ...args];
  const child = spawn(command, rest, {
    stdio: ['ignore', 'pipe', 'pipe'],
    env: plainEnvironment(),
  });
  const ended = finished(child);
  t.teardown(() => {
    child.kill('SIGKILL');
    return ended;
  });
  const [url] = await Promise.race([
    once(createInterface(child.stdout), 'line'),
    ended.then(({ stderr }) => Promise.reject(new Error(`the server ended: ${stderr}`))),
  ]);
  return { root, url, child, ended };
}

/** This environment without the loaders that tap gives its own children. */
export function plainEnvironment(extra = {}) {
  const kept = Object.entries(process.env).filter(([name]) => !/^(NODE_OPTIONS|_?TAP)/.test(name));
  return { ...Object.fromEntries(kept), ...extra };
}

/** Collects what a child prints, until it ends. */
export async function finished(child) {
  const output = { stdout: [], stderr: [] };
  for (const name of ['stdout', 'stderr'])
    child[name]?.on('data', (data) => output[name].push(data));
  const [status, signal] = await once(child, 'close');
  const bytes = Buffer.concat(output.stdout);
  return {
    status,
    signal,
    bytes,
    stdout: String(bytes),
    stderr: String(Buffer.concat(output.stderr)),
  };
}

/** Runs a command to its end. One that hangs is killed, and so fails. */
export function run(command, args, { env, input, ...options } = {}) {
  const child = spawn(command, args, {
    cwd: PROJECT,
    timeout: 300_000,
    killSignal: 'SIGKILL',
    env: plainEnvironment(env),
    ...options,
  });
  child.stdin?.on('error', () => {}).end(input);
  return finished(child);
}

/** Runs an ES module, which can import 'dafs-native', in a new process. */
export function runModule(source, { wrapper = [], nodeOptions = [], ...options } = {}) {
  const node = [process.execPath, ...nodeOptions, '--input-type=module', '--eval', source];
  const [command, ...args] = [...wrapper, ...node];
  return run(command, args, options);
}

/** Waits for something that no event announces. */
export async function until(isTrue, timeoutMs = 60_000) {
  for (const end = Date.now() + timeoutMs; !(await isTrue()); await sleep(5)) {
    if (Date.now() > end) throw new Error(`still not true: ${isTrue}`);
  }
}

/** Runs a command that prints TAP, and makes its tests count as this one's. */
export function runSuite(t, name, command, args, env, timeout = 1_200_000) {
  const options = { cwd: PROJECT, env: plainEnvironment(env), timeout, buffered: false };
  // tap would add its loader and turn on coverage, which slows the command and all that it starts.
  return t.spawn('env', ['-u', 'NODE_OPTIONS', command, ...args], options, name);
}
