// Servers in network namespaces of their own, each behind a link whose rate can be limited.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { createInterface } from 'node:readline';

import { createCell } from 'dafs-native';

import { startService } from '../processes.js';

/** @import { Setting } from '../main.js' */

export const LINK_MBIT = 100;

const DAFS = `${import.meta.dirname}/../../dist/cli/main.js`;
const NETWORK = '192.0.2';

let count = 0;

/**
 * @param {string[]} commands
 * @returns {void}
 */
function run(...commands) {
  for (const [command = '', ...args] of commands.map((line) => line.split(' ')))
    execFileSync(command, args);
}

/**
 * @param {ReturnType<typeof startService>} child
 * @returns {Promise<string>}
 */
async function firstLineOf(child) {
  const [line] = await Promise.race([
    once(createInterface(child.stdout), 'line'),
    once(child, 'exit'),
  ]);
  if (typeof line !== 'string') throw new Error(`${child.spawnargs.join(' ')} did not start`);
  return line;
}

export class Host {
  url = '';
  #number = ++count;
  #port = `port${this.#number}`;
  #keeper = startService('unshare', '--net', 'sh', '-c', 'echo; exec sleep infinity');
  #inside = `nsenter --net=/proc/${this.#keeper.pid}/ns/net`;
  #server = this.#keeper;

  /** @param {string} home */
  constructor(home) {
    this.root = `${home}/export${this.#number}`;
    this.stateDir = `${home}/state${this.#number}`;
    mkdirSync(this.root);
  }

  /** What has crossed its link in both directions, with all headers, as the kernel counts. */
  get linkBytes() {
    const table = readFileSync('/proc/self/net/dev', 'utf8');
    const fields = new RegExp(`${this.#port}: *(.*)`).exec(table)?.[1]?.split(/ +/) ?? [];
    return Number(fields[0]) + Number(fields[8]);
  }

  /** @returns {Promise<this>} */
  async plugIn() {
    await firstLineOf(this.#keeper);
    if (this.#number === 1)
      run(
        'ip link add name switch address 02:00:00:00:00:fe type bridge',
        `ip address add ${NETWORK}.254/24 dev switch`,
        'ip link set dev switch up',
      );
    run(
      `ip link add name ${this.#port} type veth peer name wire netns ${this.#keeper.pid}`,
      `ip link set dev ${this.#port} master switch up`,
      `${this.#inside} ip address add ${NETWORK}.${this.#number}/24 dev wire`,
      `${this.#inside} ip link set dev wire up`,
      `${this.#inside} ip link set dev lo up`,
    );
    return this;
  }

  /**
   * @param {string[]} flags
   * @returns {Promise<void>}
   */
  async serve(...flags) {
    const [nsenter = '', ...words] = this.#inside.split(' ');
    const where = ['--host', `${NETWORK}.${this.#number}`, '--state-dir', this.stateDir];
    const serve = ['serve', this.root, '--auth', 'none', '--no-root-squash', ...where, ...flags];
    this.#server = startService(nsenter, ...words, process.execPath, DAFS, ...serve);
    this.url = await firstLineOf(this.#server);
  }

  /**
   * @param {number} mbit Each way.
   * @returns {void}
   */
  limit(mbit = LINK_MBIT) {
    this.#setQueues(`tbf rate ${mbit}mbit burst ${Math.max(mbit * 160, 1600)} latency 100ms`);
  }

  /** @returns {void} Every packet is dropped, and neither end is told. */
  silence() {
    run(`ip link set dev ${this.#port} nomaster`);
  }

  /** @returns {void} */
  restore() {
    run(`ip link set dev ${this.#port} master switch`);
  }

  /** @returns {Promise<void>} */
  async kill() {
    if (this.#server.kill('SIGKILL')) await once(this.#server, 'exit');
  }

  /** @returns {Promise<void>} */
  async end() {
    await this.kill();
    this.#keeper.kill('SIGKILL');
  }

  /**
   * @param {string} queue
   * @returns {void}
   */
  #setQueues(queue) {
    run(
      `tc qdisc replace dev ${this.#port} root ${queue}`,
      `${this.#inside} tc qdisc replace dev wire root ${queue}`,
    );
  }
}

/** Hosts and cells that end together. */
export class Rack {
  /** @type {Host[]} */
  #hosts = [];

  /** @param {Setting} setting */
  constructor({ work }) {
    this.home = mkdtempSync(`${work}/rack-`);
  }

  /** @returns {Promise<Host>} Its server is not yet started. */
  async host() {
    const host = new Host(this.home);
    this.#hosts.push(host);
    return host.plugIn();
  }

  /**
   * @param {number} servers
   * @returns {Promise<{ cell: import('dafs-native').Cell, file: string, hosts: [Host, ...Host[]] }>}
   */
  async cell(servers) {
    const file = `${this.home}/cell.json`;
    const cell = await createCell(file, { name: 'cell' });
    const hosts = [];
    while (hosts.length < servers) hosts.push(await this.host());
    await Promise.all(hosts.map((host) => host.serve('--cell', file)));
    return { cell, file, hosts: /** @type {[Host, ...Host[]]} */ (hosts) };
  }

  /** @returns {Promise<void>} */
  async end() {
    await Promise.all(this.#hosts.map((host) => host.end()));
    rmSync(this.home, { recursive: true });
  }
}
