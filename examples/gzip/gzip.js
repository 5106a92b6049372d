#!/usr/bin/env node
// gzip for local paths and dafs:// URLs, after section 5.2 of the DAFS paper (FAST '03).
import { constants } from 'node:os';

import { convertFile, convertStandardInput } from './convert.js';
import { codeOf, describe, Interruption, Notice, say, Status } from './messages.js';
import { HELP, parseCommandLine } from './options.js';
import { Storages } from './storage.js';

/** @import { Options } from './options.js' */

/** What a shell reports for a program that SIGPIPE ended. Node ignores that signal. */
const BROKEN_PIPE_STATUS = 141;

/**
 * @param {string} name
 * @param {Storages} storages
 * @param {Options} options
 * @returns {Promise<number>} The exit status that this file deserves.
 */
async function treat(name, storages, options) {
  try {
    if (name === '-') await convertStandardInput(options);
    else await convertFile(await storages.for(name), name, options);
    return Status.OK;
  } catch (error) {
    if (error instanceof Interruption) {
      process.kill(process.pid, error.signal);
      process.exit(128 + constants.signals[error.signal]); // in case something else caught it
    }
    if (error instanceof Notice) {
      say(error.message);
      return error.status;
    }
    if (codeOf(error) === 'EPIPE') process.exit(BROKEN_PIPE_STATUS);
    say(`${name === '-' ? 'stdin' : name}: ${describe(error)}`);
    return Status.ERROR;
  }
}

/** @returns {Promise<number>} The exit status. */
async function main() {
  let options;
  try {
    options = parseCommandLine(process.argv.slice(2));
  } catch (error) {
    say(`${describe(error)}; try --help`);
    return Status.ERROR;
  }
  if (options.help) {
    console.log(HELP);
    return Status.OK;
  }

  const storages = new Storages({ transport: options.transport, timeoutMs: options.timeoutMs });
  const statuses = new Set();
  for (const name of options.names) statuses.add(await treat(name, storages, options));
  await storages.close();
  return [Status.ERROR, Status.WARNING].find((status) => statuses.has(status)) ?? Status.OK;
}

process.exitCode = await main();
