#!/usr/bin/env node
import { CommanderError } from 'commander';

import { asError, printable } from '../base/errors.js';
import { commandLine } from './arguments.js';
import { noteInherited } from './child/inherited.js';
import { ExitStatus } from './failure.js';
import { programFor } from './program.js';
import { refuseTypedPasswords, withoutTypedPasswords } from './secrets/typed-passwords.js';

noteInherited();

const { FAILED, WRONG_CALL } = ExitStatus;

const words = commandLine();

// Output for a reader that has gone is no failure. Output that is lost to a full disk is.
process.stdout.on('error', ({ code }: NodeJS.ErrnoException) => {
  if (code !== 'EPIPE') process.exitCode ||= FAILED;
});
// There is nowhere to report that a message could not be written. The exit status still tells.
process.stderr.on('error', () => undefined);

try {
  refuseTypedPasswords(words);
  await programFor(words).parseAsync(words, { from: 'user' });
} catch (thrown) {
  if (thrown instanceof CommanderError) {
    process.exitCode = thrown.exitCode === 0 ? 0 : WRONG_CALL;
  } else {
    const error: NodeJS.ErrnoException = asError(thrown);
    if (error.code === undefined) throw error; // a fault of ours, which deserves its stack
    const message = withoutTypedPasswords(error.message, words);
    console.error(`dafs: ${message.split('\n').map(printable).join('; ')}`);
    process.exitCode = error.code.startsWith('ERR_INVALID') ? WRONG_CALL : FAILED;
  }
}
