// The command, and directories that it can be pointed at.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';

import { CLI } from '../support/environment.js';
import {
  finished,
  plainEnvironment,
  run,
  startServer,
  temporaryDirectory,
} from '../support/fixtures.js';

export const dafs = (...args) => run(process.execPath, [CLI, ...args]);

/** Runs a bash command in which `dafs` is a function, and `args` are $1 and so on. */
export function shell(command, ...args) {
  const define = `dafs() { '${process.execPath}' '${CLI}' "$@"; }`;
  return run('bash', ['-c', `${define}; ${command}`, 'bash', ...args]);
}

/** Both outputs come as `stdout`. */
export function onTerminal(...args) {
  const words = [process.execPath, CLI, ...args].map((word) => `'${word}'`);
  return run('script', ['-qec', `stty cols 60; ${words.join(' ')}`, '/dev/null']);
}

export function start(t, ...args) {
  const child = spawn(process.execPath, [CLI, ...args], { env: plainEnvironment() });
  t.teardown(() => child.kill('SIGKILL'));
  return { child, ended: finished(child) };
}

/** `dafs serve` with these arguments, under the command `wrapper`. Gives its URL. */
export async function serveWith(t, args, wrapper = []) {
  const [command, ...rest] = [...wrapper, process.execPath, CLI, 'serve', '--port', '0', ...args];
  const child = spawn(command, rest, { env: plainEnvironment() });
  const ended = finished(child);
  t.teardown(() => {
    child.kill('SIGKILL');
    return ended;
  });
  const [url] = await Promise.race([
    once(createInterface(child.stdout), 'line'),
    ended.then(({ stderr }) => Promise.reject(new Error(`the server ended: ${stderr}`))),
  ]);
  return url;
}

export const outcomeOf = ({ status, stderr }) => ({ status, stderr });
export const QUIET = { status: 0, stderr: '' };
export const failedWith = (...lines) => ({
  status: 1,
  stderr: lines.map((line) => `dafs: ${line}\n`).join(''),
});

/** A directory with these files. `at(name)` is how the command is told of one. */
export function place(root, prefix, files = {}) {
  const path = (name = '') => join(root, name);
  for (const [name, data] of Object.entries(files)) {
    fs.mkdirSync(dirname(path(name)), { recursive: true });
    fs.writeFileSync(path(name), data);
  }
  return {
    root,
    prefix,
    path,
    at: (name) => `${prefix}/${name}`,
    read: (name) => fs.readFileSync(path(name)),
    text: (name) => fs.readFileSync(path(name), 'utf8'),
    stat: (name) => fs.lstatSync(path(name)),
    list: (name) => fs.readdirSync(path(name)).sort(),
    /** Every path, with no link followed. */
    tree: () => pathsBelow(root, '').sort(),
  };
}

function pathsBelow(root, prefix) {
  return fs.readdirSync(join(root, prefix), { withFileTypes: true }).flatMap((entry) => {
    const path = prefix + entry.name;
    return entry.isDirectory() ? [path, ...pathsBelow(root, `${path}/`)] : [path];
  });
}

export async function local(t, files) {
  const root = temporaryDirectory(t);
  return place(root, root, files);
}

export async function remote(t, files) {
  const { root, url } = await startServer(t);
  return place(root, url, files);
}

export const SIDES = Object.entries({ local, remote });
