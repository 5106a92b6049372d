// A server in a process of its own, which a test can kill and start again at the same address.
import { readFileSync } from 'node:fs';

import { connect } from 'dafs-native';

import { LISTEN } from '../support/environment.js';
import { temporaryDirectory } from '../support/fixtures.js';
import { Child } from './child.js';

/** No load makes a lease of this length run out. */
export const LONG_LEASE_MS = 120_000;

/** On an address of our own, no other test can take the port while the server is down. */
function ownAddress() {
  const { pid } = process;
  const host = `127.${1 + (pid >> 16)}.${(pid >> 8) & 255}.${pid & 255}`;
  return LISTEN.host === '127.0.0.1' ? { ...LISTEN, host } : LISTEN;
}

export class MortalServer {
  url;
  #child;
  #spares = [];
  #clients = [];

  /** It takes the options of `serve`, and `defect` and `logsOnlyFaults` of server-process.js. */
  constructor(t, { defect, wrapper, logsOnlyFaults, ...options } = {}) {
    this.root = options.root ?? (options.exports ? undefined : temporaryDirectory(t));
    this.options = { ...ownAddress(), leaseMs: LONG_LEASE_MS, ...options, root: this.root };
    this.options.stateDir ??= temporaryDirectory(t);
    this.quirks = { defect, logsOnlyFaults };
    this.wrapper = wrapper;
    t.teardown(async () => {
      const closed = Promise.allSettled(this.#clients.map((client) => client.close()));
      if (t.passing()) await closed;
      await Promise.all([this.#child, ...this.#spares].map((child) => child?.kill()));
    });
  }

  async connect(options) {
    const client = await connect(this.url, { timeoutMs: LONG_LEASE_MS, ...options });
    this.#clients.push(client);
    return client;
  }

  /** Loads the processes for the next starts, so that the clients find the server back at once. */
  async prepare(count = 1) {
    while (this.#spares.length < count) this.#spares.push(this.#spawn());
    await Promise.all(this.#spares.map(({ loaded }) => loaded));
  }

  /** With `onlyClient`, clients whose id starts otherwise wait for `admitAll()`. */
  async start({ onlyClient, steps } = {}) {
    const child = (this.#child = this.#spares.shift() ?? this.#spawn());
    if (steps) await child.ask('stopAt', steps);
    this.url = await child.ask('serve', { options: this.options, ...this.quirks, onlyClient });
    this.options.port = Number(new URL(this.url).port);
    return this;
  }

  admitAll() {
    return this.#child.ask('admitAll');
  }

  stats() {
    return this.#child.ask('stats');
  }

  /** By client id, the number or name of a step. The server kills itself when all have got there. */
  stopAt(steps) {
    return this.#child.ask('stopAt', steps);
  }

  /** It kills itself 'before' or 'after' a method of a class in dist/, once so many calls have been `skipped`. */
  dieAt(module, name, method, when, skipped) {
    return this.#child.ask('dieAt', { module, name, method, when, skipped });
  }

  /** From now on a client gets no reply once the failure of its slot in test/injection has come. */
  withholdReplies(control) {
    return this.#child.ask('withholdReplies', control);
  }

  residentBytes() {
    const status = readFileSync(`/proc/${this.#child.process.pid}/status`, 'latin1');
    return Number(/^VmRSS:\s*(\d+)/m.exec(status)[1]) * 1024;
  }

  signal(name) {
    this.#child.process.kill(name);
  }

  /** The server need not wait for this client any longer. */
  excuse(clientId) {
    this.#child.tell('excuse', clientId);
  }

  /** Waits for the kill, and gives the name of the step at which each client was. */
  async died() {
    const { signal, stdout, stderr } = await this.#child.ended;
    if (signal !== 'SIGKILL' || stderr) throw new Error(`the server has failed: ${stderr}`);
    return JSON.parse(stdout || '{}');
  }

  async kill() {
    await this.#child.kill();
    await this.died();
  }

  #spawn() {
    return new Child('server-process.js', this.wrapper);
  }
}
