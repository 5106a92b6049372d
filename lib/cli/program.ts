// The commands of `dafs`, and their flags.
import { createRequire } from 'node:module';

import { Command } from 'commander';

import { printable } from '../base/errors.js';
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
import { withoutTypedPasswords } from './secrets/typed-passwords.js';

const { version } = createRequire(import.meta.url)('../../package.json') as { version: string };

/** `words` are those that it will be given, whose passwords no error may show. */
export function programFor(words: string[]): Command {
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
  return program;
}
