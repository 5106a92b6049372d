import { spawn } from 'node:child_process';

import { finished, plainEnvironment } from '../support/fixtures.js';

/** A script of this directory, in a process of its own, that takes commands as messages. */
export class Child {
  #waiting = new Map();
  #lastId = 0;

  /** `wrapper` is a command that executes it, such as nsenter. */
  constructor(script, wrapper = []) {
    const [command, ...args] = [...wrapper, process.execPath, `${import.meta.dirname}/${script}`];
    this.process = spawn(command, args, {
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
      env: plainEnvironment(),
    });
    this.process.stderr.on('data', (text) => process.stderr.write(text));
    this.ended = finished(this.process);
    this.process.on('message', ({ id, result }) => this.#waiting.get(id)(result));
    this.loaded = this.#answerTo(0);
    this.loaded.catch(() => {});
  }

  async ask(command, argument) {
    await this.loaded;
    const id = ++this.#lastId;
    this.process.send({ id, command, argument }, () => {});
    return this.#answerTo(id);
  }

  /** For a command that the process may not live to answer. */
  tell(command, argument) {
    this.ask(command, argument).catch(() => {});
  }

  kill() {
    this.process.kill('SIGKILL');
    return this.ended;
  }

  #answerTo(id) {
    return new Promise((resolve, reject) => {
      this.#waiting.set(id, resolve);
      this.ended.then(({ stderr }) => reject(new Error(`the process has ended: ${stderr}`)));
    });
  }
}
