// An output file is either complete and on stable storage, or reported as failed.
import { constants } from 'node:fs';

import { codeOf, describe, Interruption, Notice, say, Status } from './messages.js';

/** @import { Stats } from 'node:fs' */
/** @import { Chunks, Output, Storage } from './storage.js' */

const { O_CREAT, O_EXCL, O_WRONLY } = constants;
const SIGNALS = /** @type {const} */ (['SIGINT', 'SIGTERM', 'SIGHUP']);

/**
 * @param {Storage} storage
 * @param {string} name
 * @returns {Promise<Stats | undefined>}
 */
export function findFile(storage, name) {
  return storage.stat(name).catch((error) => {
    if (codeOf(error) !== 'ENOENT') throw error;
    return undefined;
  });
}

/**
 * @param {Storage} storage
 * @param {string} name
 * @param {{ like: Stats, overwrite: boolean }} how
 * @returns {Promise<Output>}
 */
async function create(storage, name, { like, overwrite }) {
  const createNew = () => storage.create(name, O_WRONLY | O_CREAT | O_EXCL, like);
  try {
    return await createNew();
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error;
  }
  if (!overwrite) throw new Notice(Status.WARNING, `${name} already exists; not overwritten`);
  await storage.remove(name);
  return createNew();
}

/**
 * Holds back the first signal while `work` runs. A second one ends the process at once.
 * @param {(interrupted: AbortSignal) => Promise<void>} work
 * @returns {Promise<void>}
 */
async function deferSignals(work) {
  const interrupt = new AbortController();
  const stopListening = () => SIGNALS.forEach((signal) => process.off(signal, onSignal));
  /** @param {NodeJS.Signals} signal */
  const onSignal = (signal) => {
    stopListening();
    interrupt.abort(new Interruption(signal));
  };
  SIGNALS.forEach((signal) => process.on(signal, onSignal));
  await work(interrupt.signal).finally(() => {
    stopListening();
    interrupt.signal.throwIfAborted();
  });
}

/**
 * @param {Storage} storage
 * @param {string} name
 * @param {Chunks} chunks
 * @param {{ like: Stats, overwrite: boolean }} how
 * @returns {Promise<void>}
 */
export function writeOutputFile(storage, name, chunks, how) {
  /** @type {(error: unknown) => never} */
  const blameOutput = (error) => {
    throw error instanceof Notice ? error : new Notice(Status.ERROR, `${name}: ${describe(error)}`);
  };
  return deferSignals(async (interrupted) => {
    const output = await create(storage, name, how).catch(blameOutput);
    try {
      for await (const chunk of chunks) {
        interrupted.throwIfAborted();
        await output.write(chunk).catch(blameOutput);
      }
      await output.commit().catch(blameOutput);
      await output.close().catch(blameOutput);
    } catch (error) {
      await output.close().catch(() => {}); // the first error is the one that explains
      await storage
        .remove(name)
        .catch(() => say(`${name} is incomplete, and could not be removed`));
      throw error;
    }
  });
}
