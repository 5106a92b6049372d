#!/usr/bin/env node
import { createRequire } from 'node:module';

import { Command, CommanderError } from 'commander';

import { asError, printable } from '../base/errors.js';
import { commandLine } from './arguments.js';
import { noteInherited } from './child/inherited.js';
import { addBenchCommand } from './commands/bench.js';
import { addCatCommand } from './commands/cat.js';
import { addCellCommand } from './commands/cell.js';
import { addCpCommand } from './commands/cp.js';
import { addDfCommand } from './commands/df.js';
import { addDoctorCommand } from './commands/doctor.js';
import { addFenceCommand } from './commands/fence.js';
import { addLockCommand } from './commands/lock.js';
import { addLocksCommand } from './commands/locks.js';
import { addLsCommand } from './commands/ls.js';
import { addMkdirCommand } from './commands/mkdir.js';
import { addMountCommand } from './commands/mount.js';
import { addMvCommand } from './commands/mv.js';
import { addPasswdCommand } from './commands/passwd.js';
import { addRmCommand } from './commands/rm.js';
import { addRunCommand } from './commands/run.js';
import { addServeCommand } from './commands/serve.js';
import { addStatCommand } from './commands/stat.js';
import { addTopCommand } from './commands/top.js';
import { ExitStatus } from './failure.js';
import { refuseTypedPasswords, withoutTypedPasswords } from './secrets/typed-passwords.js';

noteInherited();

const { FAILED, WRONG_CALL } = ExitStatus;

const { version } = createRequire(import.meta.url)('../../package.json') as { version: string };

const words = commandLine();

const program = new Command('dafs')
  .description('The Direct Access File System')
  .version(version)
  .addHelpText(
    'after',
    '\nThe file commands take local paths and dafs[+tls]://[user@]host[:port]/path URLs, in any mix.',
  )
  .exitOverride()
  .configureOutput({
    outputError(message, write) {
      write(
        `dafs: ${withoutTypedPasswords(message, words)
          .replace(/^error: /, '')
          .split(/\n(?=\(Did you mean [^\n]*\n$|$)/)
          .map(printable)
          .join('\n')}`,
      );
    },
  });
addServeCommand(program);
addPasswdCommand(program);
addLsCommand(program);
addStatCommand(program);
addCatCommand(program);
addCpCommand(program);
addMvCommand(program);
addRmCommand(program);
addMkdirCommand(program);
addDfCommand(program);
addLockCommand(program);
addLocksCommand(program);
addFenceCommand(program);
addMountCommand(program);
addRunCommand(program);
addCellCommand(program);
addBenchCommand(program);
addTopCommand(program);
addDoctorCommand(program);

// Help for a reader that has gone is no failure, and a message that cannot be written is lost.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);

try {
  refuseTypedPasswords(words);
  await program.parseAsync(words, { from: 'user' });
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
