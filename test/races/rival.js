// Another program, which keeps giving names to new files in a directory as fast as it can.
import { spawn } from 'node:child_process';
import { once } from 'node:events';

import { finished } from '../support/fixtures.js';

export const PYTHON = '/usr/bin/python3';

/**
 * Each name always exists. `link` leads to `one` or `two`, which each have a file `f` with that name
 * as its contents. `file` is always a new file, `either` is a file and a link in turn, and `directory` one of two that change places. Where
 * the directory is a mount, which cannot exchange names, that one stays.
 */
const RIVAL = `
import ctypes, os, select, sys
os.chdir(sys.argv[1])
def save(name, text):
    with open(name, 'w') as file: file.write(text)
for name, text in [('one', 'one'), ('two', 'two'), ('directory', 'one'), ('spare', 'two')]:
    os.mkdir(name); save(name + '/f', text)
os.symlink('one', 'link'); save('file', 'one'); save('either', 'one')
exchange = lambda a, b: ctypes.CDLL(None).renameat2(-100, a, -100, b, 2)
print('ready', flush=True)
rounds = 0
while not select.select([0], [], [], 0)[0]:
    rounds += 1
    text = ['one', 'two'][rounds % 2]
    os.symlink(text, 'new'); os.rename('new', 'link')
    save('new', text); os.rename('new', 'file')
    os.symlink('one/f', 'new') if rounds % 2 else save('new', text)
    os.rename('new', 'either')
    exchange(b'directory', b'spare')
print(rounds)
`;

/** Gives a function that stops it, and says how many times it has replaced each name. */
export async function startRival(t, directory) {
  const child = spawn(PYTHON, ['-ISc', RIVAL, directory]);
  const ended = finished(child);
  t.teardown(() => {
    child.kill('SIGKILL');
  });
  await Promise.race([once(child.stdout, 'data'), ended]);
  return async () => {
    child.stdin.end();
    const { status, stdout, stderr } = await ended;
    if (status !== 0) throw new Error(stderr);
    return Number(stdout.split('\n')[1]);
  };
}
