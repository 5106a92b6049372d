// Controls failing-calls.c. Each slot is an export with its own state, and its own planned failure.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { constants } from 'node:os';

import { plainEnvironment, temporaryDirectory } from '../support/fixtures.js';
import { hasFired, SLOT_BYTES } from './slot-record.js';

const MAX_SLOTS = 256;

class Slot {
  #control;
  #trace;

  constructor(top, control, index) {
    this.index = index;
    this.root = `${top}/exports/${index}`;
    this.#control = control;
    this.#trace = `${top}/trace/${index}`;
    fs.mkdirSync(this.root, { recursive: true });
  }

  /** Starts a trace, and makes call number `step` fail. With `persists`, its like keep failing. */
  arm({ step = 0, code = 'EIO', persists = false }) {
    fs.writeFileSync(this.#trace, '');
    this.#set([step, constants.errno[code], Number(persists), 1, 0]);
  }

  /** The trace goes on. */
  heal() {
    this.#set([0, 0, 0]);
  }

  get hasFired() {
    return hasFired(this.#control, this.index);
  }

  /** The calls since `arm`. `where` is 'export' or 'state', and `inode` that of the descriptor. */
  calls() {
    const lines = fs.readFileSync(this.#trace, 'latin1').split('\n').slice(0, -1);
    return lines.map((line) => {
      const [where, name, inode, outcome] = line.split(' ');
      return { where, name, inode, outcome };
    });
  }

  #set(fields) {
    const bytes = new Int32Array(fields);
    fs.writeSync(this.#control, bytes, 0, bytes.byteLength, this.index * SLOT_BYTES);
  }
}

/** Gives the slots, and the options of a MortalServer that exports them. */
export function prepareInjection(t, slotCount) {
  // Syncs are checked in the trace, so they need not take any time.
  const top = fs.mkdtempSync('/dev/shm/dafs-test-');
  t.teardown(() => fs.rmSync(top, { recursive: true }));
  const library = `${temporaryDirectory(t)}/failing-calls.so`;
  const source = `${import.meta.dirname}/failing-calls.c`;
  execFileSync('cc', ['-shared', '-fPIC', '-o', library, source], { env: plainEnvironment() });
  fs.mkdirSync(`${top}/trace`);
  fs.writeFileSync(`${top}/control`, Buffer.alloc(MAX_SLOTS * SLOT_BYTES));
  const control = fs.openSync(`${top}/control`, 'r+');
  const slots = Array.from({ length: slotCount }, (_, index) => new Slot(top, control, index));
  return {
    slots,
    control: `${top}/control`,
    options: {
      exports: Object.fromEntries(slots.map(({ index, root }) => [index, root])),
      stateDir: `${top}/state`,
      wrapper: ['env', `LD_PRELOAD=${library}`, `INJECTION_DIRECTORY=${top}`],
      logsOnlyFaults: true,
    },
  };
}
