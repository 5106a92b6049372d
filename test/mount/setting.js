// Mounts, and processes that make system calls on them. The server may run in the test's own process,
// which therefore never touches a mount itself.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync } from 'node:fs';
import { createInterface } from 'node:readline';

import { isolated } from '../crash/isolation.js';
import { preloadPath } from '../../dist/mount/preload.js';
import { CLI } from '../support/environment.js';
import {
  finished,
  plainEnvironment,
  run,
  startServer,
  temporaryDirectory,
} from '../support/fixtures.js';

export const LIBRARY = preloadPath();
export const PRELOADED = { LD_PRELOAD: LIBRARY };
export const PYTHON = '/usr/bin/python3';

/** Runs `suite` in namespaces of its own. */
export function mountSuite(file, packages, suite) {
  const always = {
    fuse3: 'fusermount3',
    'libfuse3-dev': '/usr/include/fuse3/fuse.h',
    python3: PYTHON,
  };
  return isolated(file, { ...always, ...packages }, suite);
}

/** A directory that every user may enter. */
export function openDirectory(t, mode = 0o755) {
  const directory = temporaryDirectory(t);
  chmodSync(directory, mode);
  return directory;
}

export function mountPoint(t) {
  const path = openDirectory(t);
  t.teardown(() => spawnSync('umount', ['--force', '--lazy', '--no-canonicalize', path]));
  return path;
}

/** `dafs mount` in the foreground. */
export async function mount(t, url, flags = [], { path = mountPoint(t), wrapper = [], env } = {}) {
  const [command, ...args] = [...wrapper, process.execPath, CLI, 'mount', ...flags, url, path];
  const child = spawn(command, args, { env: plainEnvironment(env) });
  const ended = finished(child);
  const mounted = { path, child, ended, log: '' };
  child.stderr.on('data', (text) => (mounted.log += text));
  t.teardown(() => {
    child.kill('SIGKILL');
  });
  await Promise.race([
    once(createInterface(child.stdout), 'line'),
    ended.then(({ stderr }) => Promise.reject(new Error(`the mount has ended: ${stderr}`))),
  ]);
  return mounted;
}

/** A server on a new directory, and a mount of it. */
export async function startMount(t, flags, serverOptions) {
  const served = await startServer(t, { root: openDirectory(t), ...serverOptions });
  return Object.assign(await mount(t, served.url, flags), served);
}

const AGENT = `
import ctypes, errno, json, mmap, random, signal, struct, sys, threading
from os import *
from fcntl import *
libc = ctypes.CDLL(None, use_errno=True)
from mmap import mmap as Map
def direct(root='.'): return json.loads(getxattr(root, 'dafs.stats'))['direct']
def save(name, data, flags=O_TRUNC):
    fd = open(name, O_WRONLY | O_CREAT | flags, 0o666)
    try: return write(fd, data)
    finally: close(fd)
def load(name):
    fd = open(name, O_RDONLY)
    try: return b''.join(iter(lambda: read(fd, 1 << 20), b''))
    finally: close(fd)
def lock(fd, command, kind, start=0, length=0):
    found = struct.unpack('hhqqi', fcntl(fd, command, struct.pack('hhqqi', kind, 0, start, length, 0)))
    if command in (F_GETLK, F_OFD_GETLK): return [['read', 'write', 'none'][found[0]], *found[2:]]
def attempt(code):
    try:
        try: compiled = compile(code, '', 'eval')
        except SyntaxError: compiled = compile(code, '', 'exec')
        return eval(compiled, globals())
    except OSError as error: return errno.errorcode[error.errno]
    except KeyboardInterrupt: return 'KeyboardInterrupt'
for line in sys.stdin:
    print(json.dumps(attempt(json.loads(line)), default=lambda data: data.decode('latin1')), flush=True)
`;

/**
 * A Python process in `directory`, with all of `os` and `fcntl` at hand. The function that this gives
 * runs code there, and gives its value or the name of its errno.
 */
export async function agent(t, directory, { env, user, groups = [] } = {}) {
  const child = spawn(PYTHON, ['-ISc', AGENT], { env: plainEnvironment(env) });
  const ended = finished(child);
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
  t.teardown(() => {
    child.kill('SIGKILL');
  });
  child.stdin.on('error', () => {});
  const call = async (code) => {
    child.stdin.write(`${JSON.stringify(code)}\n`);
    const { value, done } = await lines.next();
    if (!done) return JSON.parse(value);
    const { signal, stderr } = await ended;
    if (signal) return signal;
    throw new Error(stderr);
  };
  const becoming =
    user === undefined ? '' : `setgroups([${groups}]); setgid(${user}); setuid(${user});`;
  const problem = await call(
    `${becoming} umask(0o022); chdir(${JSON.stringify(directory)})`.trim(),
  );
  if (problem) throw new Error(problem);
  return Object.assign(call, { child, ended });
}

/** Checks pairs of code and its value, in order. Code alone must succeed. */
export async function expectAll(t, call, steps) {
  for (const step of steps) {
    const [code, expected = null] = typeof step === 'string' ? [step] : step;
    const value = await call(typeof step === 'string' ? `${code}; pass` : code);
    t.strictSame(value, expected, code);
  }
}

/** Runs a bash script in `directory`. */
export function script(directory, text, env) {
  return run('bash', ['-c', `set -euo pipefail; cd "$0"; ${text}`, directory], {
    env,
    timeout: 120_000,
  });
}

/** Whether a promise is still open after others have had ample chance to settle it. */
export function isPending(promise) {
  const waiting = new Promise((resolve) => setTimeout(resolve, 300, true));
  return Promise.race([promise.then(() => false), waiting]);
}
