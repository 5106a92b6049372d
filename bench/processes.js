import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';

/** @type {Set<import('node:child_process').ChildProcess>} */
const running = new Set();

// A forgotten server would spoil every later figure.
process.on('exit', () => {
  for (const child of running) child.kill('SIGKILL');
});
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(1));

/**
 * @template {import('node:child_process').ChildProcess} Child
 * @param {Child} child
 * @returns {Child}
 */
export function endingWithUs(child) {
  running.add(child);
  return child.once('exit', () => running.delete(child));
}

/**
 * Starts a process that runs until the benchmark ends.
 * @param {string} command
 * @param {string[]} args
 * @returns {import('node:child_process').ChildProcessByStdio<null, import('node:stream').Readable, null>}
 */
export function startService(command, ...args) {
  return endingWithUs(spawn(command, args, { stdio: ['ignore', 'pipe', 'ignore'] }));
}

/** @typedef {{ pid: number, line: string, end(): Promise<unknown> }} Script */

/**
 * Starts a Node script, and waits for the first line that it prints.
 * @param {string} script Relative to this directory.
 * @param {string[]} args
 * @returns {Promise<Script>}
 */
export async function startScript(script, ...args) {
  const child = startService(process.execPath, `${import.meta.dirname}/${script}`, ...args);
  const [line] = await Promise.race([
    once(createInterface(child.stdout), 'line'),
    once(child, 'exit'),
  ]);
  if (typeof line !== 'string' || child.pid === undefined)
    throw new Error(`${script} did not start`);
  const end = () => {
    child.kill('SIGKILL');
    return once(child, 'exit');
  };
  return { pid: child.pid, line, end };
}

/**
 * @param {string} directory
 * @param {string} stateDir
 * @param {string[]} flags
 * @returns {Promise<Script>} Its line is its URL.
 */
export function startServer(directory, stateDir, ...flags) {
  const serve = ['serve', directory, '--port', '0', '--state-dir', stateDir, ...flags];
  return startScript('../dist/cli/main.js', ...serve);
}

/**
 * @param {string} command
 * @param {(string | number)[]} args
 * @returns {Promise<string>} What it printed.
 */
export async function outputOf(command, ...args) {
  const outcome = promisify(execFile)(command, args.map(String));
  endingWithUs(outcome.child);
  return (await outcome).stdout;
}

/**
 * The processor time that all the threads of a process have used.
 * @param {number} pid
 * @returns {number}
 */
export function cpuSecondsOf(pid) {
  return readdirSync(`/proc/${pid}/task`)
    .map((task) => parseInt(readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8')))
    .reduce((sum, nanoseconds) => sum + nanoseconds / 1e9, 0);
}
