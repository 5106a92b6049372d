import { isatty } from 'node:tty';

import { type Command, Option } from 'commander';

import { asError, DafsError, ignoring, invalidValue } from '../../base/errors.js';
import { isUserName, USER_NAME_RULE } from '../../server/auth/password-file.js';
import { hashPassword } from '../../server/auth/password-hash.js';
import { ExitStatus, Failure, reasonOf } from '../failure.js';
import { showText } from '../output/names.js';
import { ReaderGone, StandardOutput } from '../output/standard-output.js';
import { passwordOnStandardInput, typedPassword } from '../secrets/password.js';
import { changeUser, readPasswordFile } from '../secrets/password-edit.js';
import { askUnseen } from '../secrets/prompt.js';

interface PasswdFlags {
  delete?: boolean;
  list?: boolean;
}

const NOTES = `
Examples:
  dafs passwd /etc/dafs/passwords alice
  pass show dafs/backup | dafs passwd /etc/dafs/passwords backup
  dafs passwd --delete /etc/dafs/passwords alice

The password is asked for twice on a terminal, and else is the first line of standard input.
Exit status: 0, 1 if it failed, 2 for a wrong call or a file that cannot be parsed.`;

async function newPassword(user: string): Promise<string> {
  if (!isatty(0)) return passwordOnStandardInput();
  const [first, second] = (await askUnseen([`New password of ${user}: `, 'Again: '])) ?? [];
  if (!first || !second) throw new DafsError('ECANCELED', 'not changed, as no password was given');
  if (!first.equals(second)) throw new DafsError('EINVAL', 'not changed, as the passwords differ');
  return typedPassword(first);
}

async function list(path: string): Promise<void> {
  const { users } = await readPasswordFile(path);
  await new StandardOutput().write([...users.keys()].map((name) => `${name}\n`).join(''));
}

async function change(path: string, user: string, flags: PasswdFlags): Promise<void> {
  // It is not shown, since it may be USER:PASSWORD.
  if (!isUserName(user)) throw invalidValue(`that is not a user's name. ${USER_NAME_RULE}`);
  if (flags.delete) {
    if (!(await changeUser(path, user))) throw new DafsError('ENOENT', `has no user '${user}'`);
    return;
  }
  await readPasswordFile(path).catch(ignoring('ENOENT')); // before the user types in vain
  await changeUser(path, user, await hashPassword(await newPassword(user)));
}

async function run(
  path: string,
  user: string | undefined,
  flags: PasswdFlags,
  command: Command,
): Promise<void> {
  if (command.args.length > 2)
    throw invalidValue('a password is never an argument; type it, or pipe it to standard input');
  if (flags.list ? user !== undefined : user === undefined)
    throw invalidValue('give a file and a user, or --list and a file');
  try {
    await (user === undefined ? list(path) : change(path, user.normalize(), flags));
  } catch (thrown) {
    if (thrown instanceof ReaderGone) return;
    const error: NodeJS.ErrnoException = asError(thrown);
    if (error instanceof TypeError) throw error;
    const subject = error instanceof Failure ? '' : `${showText(path)}: `;
    console.error(`dafs: ${subject}${reasonOf(error)}`);
    process.exitCode = ExitStatus.FAILED;
  }
}

export function addPasswdCommand(program: Command): void {
  program
    .command('passwd')
    .summary('keep a password file')
    .description("Set a user's password in a file for `dafs serve --password-file`.")
    .argument('<file>', 'the password file, which is created if it is missing')
    .argument('[user]', 'whose password to set')
    .allowExcessArguments()
    .addOption(new Option('--delete', 'remove the user').conflicts('list'))
    .option('--list', "print the users' names")
    .addHelpText('after', NOTES)
    .action(run);
}
