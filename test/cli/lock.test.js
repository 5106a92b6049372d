import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

import t from 'tap';

import { CLI, needs } from '../support/environment.js';
import { finished, spawnServer, startClient, startPair, until } from '../support/fixtures.js';
import { dafs, failedWith, outcomeOf, QUIET, shell, start } from './setting.js';

t.jobs = 2;

const NEVER_EXPIRING = { leaseMs: 600_000 };
/** Prints its pid, and ends well when its input does. */
const HOLD = ['sh', '-c', 'echo $$; exec cat'];

async function setUp(t, serverOptions = NEVER_EXPIRING) {
  const { root, url, client } = await startPair(t, { clientId: 'tester' }, serverOptions);
  const states = async () => (await client.listLocks()).map(({ state }) => state);
  return { root, url, client, states, file: `${url}/file` };
}

/** Starts `dafs lock`, and waits until its command has printed a line of pids. */
async function hold(t, args, command = HOLD) {
  const { child, ended } = start(t, 'lock', ...args, '--', ...command);
  const line = await Promise.race([
    once(child.stdout, 'data'),
    ended.then(({ stderr }) => Promise.reject(new Error(`it ended: ${stderr}`))),
  ]);
  return { child, ended, pids: String(line).split(' ').map(Number) };
}

function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'latin1'));
  } catch {
    return false;
  }
}

t.test('creates the file, and gives the command its arguments, input and status', async (t) => {
  const { root, file, states } = await setUp(t);
  const script = 'cat; printf "[%s]" "$@" "$DAFS_FENCE_ID"; exit 7';
  const words = ['sh', '-c', script, 'sh', '$HOME; *', '', '--help', '--', '-n'];
  const { child, ended } = start(t, 'lock', file, '--fence-id', 'ann', '--', ...words);
  child.stdin.end('input');
  t.match(await ended, { status: 7, stderr: /^$/ });
  t.equal((await ended).stdout, 'input[$HOME; *][][--help][--][-n][ann]');
  t.equal(readFileSync(join(root, 'file'), 'utf8'), '');
  t.same(await states(), []);
});

t.test('a command that cannot run is 127 or 126, and breaks no lock', async (t) => {
  const { root, file, states } = await setUp(t);
  writeFileSync(join(root, 'file'), 'kept');
  t.same(outcomeOf(await dafs('lock', '--persistent', file, '--', 'no such\x1b')), {
    status: 127,
    stderr: 'dafs: no such\\x1b: command not found\n',
  });
  t.same(outcomeOf(await dafs('lock', file, '--', join(root, 'file'))), {
    status: 126,
    stderr: `dafs: ${root}/file: permission denied\n`,
  });
  t.equal(readFileSync(join(root, 'file'), 'utf8'), 'kept');
  t.same(await states(), []);
});

t.test('waits its turn, unless told -n or -w', async (t) => {
  const { client, file, states } = await setUp(t);
  const lock = await (await client.open('file', 'w')).lock();
  t.match(await dafs('lock', '-n', file, '--', 'echo', 'ran'), {
    status: 1,
    stdout: /^$/,
    stderr: /^$/,
  });
  t.same(outcomeOf(await dafs('lock', '-vw', '0.05', '-E', '75', file, '--', 'true')), {
    status: 75,
    stderr: `dafs: ${file}: a write lock of 'tester' (bytes: all) is in the way\n`,
  });
  const [impatient, patient] = [1, 2].map(() => start(t, 'lock', file, '--', 'echo', 'ran'));
  await until(async () => (await states()).length === 3);
  impatient.child.kill('SIGINT');
  t.match(await impatient.ended, { signal: 'SIGINT', stdout: /^$/ });
  await lock.release();
  t.match(await patient.ended, { status: 0, stdout: 'ran\n' });
});

t.test('shared locks and ranges, as dafs locks lists them', async (t) => {
  const { root, client, url, file } = await setUp(t);
  const range = ['--position', '1K', '--length', '10'];
  const { child, ended } = await hold(t, ['-s', ...range, '--client-id', 'ann\x1b[2J', file]);
  const mine = await client.open('file', 'r+');
  await mine.lock({ type: 'read', position: 1030 });
  await t.rejects(mine.lock({ position: 1024, length: 1 }), { code: 'EAGAIN' });
  await (await client.open('a\nb', 'w')).lock({ persistent: true });
  t.ok(existsSync(join(root, 'file')));

  const { stdout } = await dafs('locks', url);
  t.same(
    stdout.split('\n').map((line) => line.split(/ +/)),
    [
      ['State', 'Type', 'Bytes', 'Client', 'Path'],
      ['held', 'write,persistent', 'all', 'tester', `${url}/a%0ab`],
      ['held', 'read', '1024-1033', 'ann\\x1b[2J', file],
      ['held', 'read', '1030-', 'tester', file],
      [''],
    ],
  );
  const common = { path: file, state: 'held', type: 'read', persistent: false, autorecover: false };
  t.strictSame(JSON.parse((await dafs('locks', '--json', file)).stdout), [
    { ...common, clientId: 'ann\x1b[2J', position: 1024, length: 10 },
    { ...common, clientId: 'tester', position: 1030, length: null },
  ]);
  child.stdin.end();
  t.same(outcomeOf(await ended), QUIET);
});

t.test('dafs locks gives the exact bytes of a path', async (t) => {
  const { url, client } = await setUp(t);
  await (await client.open(Buffer.from('a\xff', 'latin1'), 'w')).lock();
  const [{ path }] = await client.listLocks('/', { encoding: 'buffer' });
  t.equal(path.toString('latin1'), '/a\xff');
  t.match((await dafs('locks', url)).stdout, /\/a%ff\n/);
});

t.test('passes signals on, and keeps the lock until the command has ended', async (t) => {
  const { root, client, file, states } = await setUp(t);
  const script = `trap 'touch "$1"' USR1; echo $$; while :; do sleep 0.05; done`;
  const { child, ended } = await hold(t, [file], ['sh', '-c', script, 'sh', join(root, 'heard')]);
  child.kill('SIGUSR1');
  await until(() => existsSync(join(root, 'heard')));
  t.match(await client.listLocks(), [{ state: 'held', clientId: `:${child.pid}:` }]);
  child.kill('SIGTERM');
  t.same(outcomeOf(await ended), { status: 143, stderr: '' });
  t.same(await states(), []);
});

t.test('a signal that comes just after the command has ended leaves no lock behind', async (t) => {
  const { url, child: server } = await spawnServer(t, { args: ['--lease', '600'] });
  const { child, ended, pids } = await hold(t, ['--persistent', `${url}/file`]);
  server.kill('SIGSTOP');
  child.stdin.end();
  await until(() => !existsSync(`/proc/${pids[0]}`));
  child.kill('SIGINT');
  server.kill('SIGCONT');
  t.same(outcomeOf(await ended), QUIET);
  t.same(await (await startClient(t, url)).listLocks(), []);
});

t.test('Ctrl-C reaches the command', { skip: needs({ bsdutils: 'script' }) }, async (t) => {
  const { file, states } = await setUp(t);
  const command = `exec '${process.execPath}' '${CLI}' lock ${file} -- sh -c 'echo on >/dev/tty; exec cat'`;
  const terminal = spawn('script', ['-qec', command, '/dev/null']);
  t.teardown(() => terminal.kill('SIGKILL'));
  terminal.stdout.once('data', () => terminal.stdin.write('\x03'));
  t.match(await finished(terminal), { status: 130, stdout: /^on/ });
  t.same(await states(), []);
});

t.test('--persistent leaves the lock broken until a --repair succeeds', async (t) => {
  const { file, states } = await setUp(t);
  const warning = `dafs: ${file}: the command failed, so the lock is broken until --repair succeeds\n`;
  const failing = ['--persistent', '--client-id', 'ann', file, '--', 'sh', '-c', 'exit 3'];
  t.same(outcomeOf(await dafs('lock', ...failing)), { status: 3, stderr: warning });
  t.same(
    outcomeOf(await dafs('lock', '-E', '0', file, '--', 'true')),
    failedWith(
      `${file}: a write lock of 'ann' (bytes: all) is broken; mend what it guarded, under --repair`,
    ),
  );
  const killed = await dafs('lock', '--repair', file, '--', 'sh', '-c', 'kill -KILL $$');
  t.same(outcomeOf(killed), { status: 137, stderr: warning });
  const realTime = await dafs('lock', '--repair', file, '--', 'sh', '-c', 'kill -40 $$');
  t.same(outcomeOf(realTime), { status: 168, stderr: warning });
  t.same(await states(), ['broken']);
  t.same(outcomeOf(await dafs('lock', '--repair', file, '--', 'true')), QUIET);
  t.same(await states(), []);
});

t.test('a lost lock ends the command and its children, by force if need be', async (t) => {
  const { url, file } = await setUp(t);
  const script = `(trap '' TERM; sh -c 'echo $PPID'; exec sleep 600) & wait`;
  const flags = ['--client-id', 'ann', '--kill-after', '0.1', file];
  const { ended, pids } = await hold(t, flags, ['sh', '-c', script]);
  await startClient(t, url, { clientId: 'ann' });
  t.same(
    outcomeOf(await ended),
    failedWith(`${file}: the lock was lost: a newer client has connected with this clientId`),
  );
  t.same(pids.filter(isRunning), []);
});

t.test('a holder that was frozen past --lease fails, though its command did not', async (t) => {
  const { url } = await spawnServer(t, { args: ['--lease', '0.2'] });
  const { child, ended, pids } = await hold(t, [`${url}/file`]);
  child.kill('SIGSTOP');
  await (await (await startClient(t, url)).open('file', 'r+')).lock({ wait: true });
  child.stdin.end();
  await until(() => !pids.some(isRunning));
  child.kill('SIGCONT');
  t.match(await ended, { status: 1, stderr: /^dafs: \S+: the lock was lost: [^\n]*\n$/ });
});

t.test('the command does not outlive a dafs lock that is killed', async (t) => {
  const { file } = await setUp(t);
  const script = `trap 'echo under way' USR1; echo $$; while :; do sleep 0.05; done`;
  const { child, ended, pids } = await hold(t, [file], ['sh', '-c', script]);
  t.teardown(() => pids.filter(isRunning).forEach((pid) => process.kill(pid, 'SIGKILL')));
  child.kill('SIGUSR1');
  await once(child.stdout, 'data');
  child.kill('SIGKILL');
  await until(() => !pids.some(isRunning));
  t.match(await ended, { signal: 'SIGKILL' });
});

t.test('the command does not run on if we are killed the moment that it starts', async (t) => {
  const { file } = await setUp(t);
  const script = 'kill -KILL $PPID; sleep 20; echo ran on';
  t.match(await dafs('lock', file, '--', 'sh', '-c', script), { signal: 'SIGKILL', stdout: /^$/ });
});

t.test('the command gets the descriptors that we were given, and none of our own', async (t) => {
  const { file } = await setUp(t);
  const script = `
    show='ls /proc/$$/fd; cat <&5; echo out >&9'
    exec 3< <(:) 5< <(echo in) 9>&1 30</dev/null
    bash -c "$show"; echo; exec 5< <(echo in); dafs lock "$1" -- bash -c "$show"`;
  const [direct, locked] = (await shell(script, file)).stdout.split('\n\n');
  t.match(direct, /^3\n30\n5\n[^]*in\nout$/m);
  t.equal(locked, `${direct}\n`);
});

t.test('the lock outlasts a restart of the server, but not its end', async (t) => {
  const first = await spawnServer(t, { args: ['--lease', '600'] });
  const { root, url } = first;
  const lasting = await hold(t, [`${url}/lasting`]);
  const interrupted = await hold(t, ['--server-timeout', '6000', `${url}/interrupted`]);
  first.child.kill('SIGKILL');
  await first.ended;
  const args = ['--lease', '600', '--port', new URL(url).port];
  const second = await spawnServer(t, { root, args });
  const file = await (await startClient(t, url, { timeoutMs: 60_000 })).open('lasting', 'r+');
  await t.rejects(file.lock(), { code: 'EAGAIN' });
  await file.close();
  lasting.child.stdin.end();
  t.same(outcomeOf(await lasting.ended), QUIET);

  second.child.kill('SIGKILL');
  await second.ended;
  interrupted.child.kill('SIGTERM');
  t.same(outcomeOf(await interrupted.ended), { status: 143, stderr: '' });
});

t.test('wrong calls', async (t) => {
  const { root, file } = await setUp(t);
  const cases = [
    [[file, 'ls', '-s'], /after two dashes/],
    [[join(root, 'file'), '--', 'true'], /not a URL/],
    [[file, '--position', '1.5', '--', 'true'], /A size looks like/],
    [[file, '--position', '8000T', '--length', '8000T', '--', 'true'], /reach past byte/],
    [[file, '--a\nb\u202e', '--', 'true'], /^dafs: unknown option '--a\\x0ab\\u202e'\n$/],
  ];
  for (const [args, stderr] of cases) t.match(await dafs('lock', ...args), { status: 2, stderr });
  t.match(await shell(`dafs lock "$1" -- touch $'\\xff'`, file), { status: 2, stderr: /UTF-8/ });
  t.notOk(existsSync(join(root, 'file')));
});
