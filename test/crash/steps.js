// Runs inside a server. It wraps the server's classes, so that a request can be stopped between any
// two things that it does to the disk, and kills the process when every chosen request has stopped.
import { AsyncLocalStorage } from 'node:async_hooks';
import { writeSync } from 'node:fs';

import { changesState } from '../../dist/protocol/procedure.js';
import * as attributes from '../../dist/protocol/procedures/attributes.js';
import * as data from '../../dist/protocol/procedures/data.js';
import * as directories from '../../dist/protocol/procedures/directories.js';
import * as fencing from '../../dist/protocol/procedures/fencing.js';
import * as files from '../../dist/protocol/procedures/files.js';
import * as locks from '../../dist/protocol/procedures/locks.js';
import { nameOf } from '../../dist/server/clients/known-client.js';
import { Locks } from '../../dist/server/locks/locks.js';
import { Request } from '../../dist/server/request.js';
import { Session } from '../../dist/server/session.js';
import { DiskShelf } from '../../dist/state/disk-shelf.js';
import { Journal } from '../../dist/state/journal.js';
import { LogFile } from '../../dist/state/log-file.js';
import { DirectoryStore } from '../../dist/storage/directory/directory-store.js';
import { DiskFile } from '../../dist/storage/directory/disk-file.js';

const PAGE_BYTES = 4096;
const NEVER = new Promise(() => {});
const PROCEDURES = Object.entries({
  ...attributes,
  ...data,
  ...directories,
  ...fencing,
  ...files,
  ...locks,
});

/** Whom the server is working for: a client id, or 'start' as it restores its locks. */
const actor = new AsyncLocalStorage();
/** By actor: the number or the name of the step to stop at, and how far it has come. */
const courses = new Map();

export function stopAt(steps) {
  for (const [name, goal] of Object.entries(steps)) courses.set(name, { goal, taken: 0 });
}

/** For an actor that has run out of steps. */
export function excuse(name) {
  if (courses.delete(name)) dieIfAllStopped();
}

function dieIfAllStopped() {
  if (![...courses.values()].every(({ isAtRest }) => isAtRest)) return;
  writeSync(1, JSON.stringify(Object.fromEntries([...courses].map(([n, c]) => [n, c.step]))));
  process.kill(process.pid, 'SIGKILL');
}

/** Whether the actor must go no further. If this is its step, it still does `lastAct`. */
function stops(name, step, lastAct) {
  const course = courses.get(name);
  if (!course || course.step) return course !== undefined;
  if (++course.taken !== course.goal && step !== course.goal) return false;
  course.step = step;
  const rest = () => {
    course.isAtRest = true;
    dieIfAllStopped();
  };
  if (lastAct) actor.run(undefined, lastAct).then(rest);
  else rest();
  return true;
}

function wrap({ prototype }, method, wrapper) {
  const original = prototype[method];
  if (!original) throw new Error(`there is no method ${method} to wrap`);
  prototype[method] = function (...args) {
    return wrapper.call(this, original.bind(this), ...args);
  };
}

function stepAround(type, method, what, applies = () => true) {
  wrap(type, method, function (original, ...args) {
    const name = actor.getStore();
    if (!courses.has(name) || !applies(this, ...args)) return original(...args);
    return original(...args).then((result) =>
      stops(name, `after ${what}`) ? NEVER.then(() => result) : result,
    );
  });
}

function actorOf({ session: { client }, handler }) {
  return client && handler && changesState(handler.procedure) ? nameOf(client.key) : undefined;
}

function procedureOf({ handler }) {
  return PROCEDURES.find(([, procedure]) => procedure === handler?.procedure)?.[0];
}

/** The moment before one step is the moment after the last, and so needs no stop of its own. */
export function watchSteps() {
  wrap(Request, 'run', function (run) {
    const name = actorOf(this);
    if (!stops(name, `before ${procedureOf(this)}`)) actor.run(name, run);
  });
  wrap(Locks, 'load', (load) => actor.run('start', load));

  // All share the journal, so one actor is stopped around it and never inside.
  wrap(Journal, 'flush', async (flush) => {
    const name = actor.getStore();
    if (stops(name, "before the journal's sync")) return NEVER;
    await actor.run(undefined, flush);
    if (stops(name, "after the journal's sync")) return NEVER;
  });
  wrap(Journal, 'flushIn', (flushIn, delayMs) => actor.run(undefined, flushIn, delayMs));

  for (const change of ['create', 'remove', 'rename', 'link'])
    stepAround(DirectoryStore, change, change);
  stepAround(DirectoryStore, 'open', 'create', (store, directory, names, how) => how.create);
  stepAround(DirectoryStore, 'commit', 'sync');
  stepAround(DiskFile, 'truncate', 'truncate');
  stepAround(DiskShelf, 'create', 'making the undo log');
  stepAround(LogFile, 'append', 'adding to the undo log');
  stepAround(DiskShelf, 'remove', 'removing the undo log');

  wrap(DiskFile, 'writeInline', (write, position, bytes, listener) => {
    const name = actor.getStore();
    // A kill can end a write at any page. The files that the tests append to end at one.
    const half = bytes.subarray(0, Math.floor(bytes.length / 2 / PAGE_BYTES) * PAGE_BYTES);
    const writeHalf = () => new Promise((onDone) => write(position, half, { onDone }));
    if (half.length > 0 && stops(name, 'half-way through write', writeHalf)) return;
    write(position, bytes, {
      onDone: (outcome) =>
        stops(name, 'after write') || actor.run(name, () => listener.onDone(outcome)),
    });
  });

  wrap(Session, 'respond', function (respond, request, ...rest) {
    const name = actorOf(request);
    const reply = `the reply to ${procedureOf(request)}`;
    if (stops(name, `before ${reply}`)) return;
    if (stops(name, `after recording ${reply}`, () => this.server.state.tryFlush())) return;
    respond(request, ...rest);
  });
}
