#!/usr/bin/env node
import { createRequire } from 'node:module';

import { Command, CommanderError } from 'commander';

import { asError, printable } from '../base/errors.js';
import { addServeCommand } from './serve.js';

const FAILED = 1;
const WRONG_CALL = 2;

const { version } = createRequire(import.meta.url)('../../package.json') as { version: string };

const program = new Command('dafs')
  .description('The Direct Access File System')
  .version(version)
  .exitOverride()
  .configureOutput({
    outputError(message, write) {
      write(
        `dafs: ${message
          .replace(/^error: /, '')
          .split('\n')
          .map(printable)
          .join('\n')}`,
      );
    },
  });
addServeCommand(program);

try {
  await program.parseAsync();
} catch (thrown) {
  if (thrown instanceof CommanderError) {
    process.exitCode = thrown.exitCode === 0 ? 0 : WRONG_CALL;
  } else {
    const error: NodeJS.ErrnoException = asError(thrown);
    if (error.code === undefined) throw error; // a fault of ours, which deserves its stack
    console.error(`dafs: ${error.message}`);
    process.exitCode = error.code.startsWith('ERR_INVALID') ? WRONG_CALL : FAILED;
  }
}
