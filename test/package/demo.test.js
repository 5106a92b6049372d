import { spawn } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';

import t from 'tap';

import { PROJECT } from '../support/environment.js';
import { finished, plainEnvironment, run, temporaryDirectory } from '../support/fixtures.js';

const DEMO = `${PROJECT}scripts/demo.js`;

/** Starts the demo, and waits until its server is up. */
async function startDemo(t) {
  const directory = temporaryDirectory(t);
  const env = plainEnvironment({ TMPDIR: directory, XDG_STATE_HOME: directory });
  const child = spawn(process.execPath, [DEMO], { env });
  const ended = finished(child);
  t.teardown(() => child.kill());
  await new Promise((resolve, reject) => {
    createInterface(child.stdout).on('line', (line) => line.includes('dafs://') && resolve());
    ended.then(({ stderr }) => reject(new Error(`the demo ended: ${stderr}`)));
  });
  const children = readFileSync(`/proc/${child.pid}/task/${child.pid}/children`, 'utf8');
  const serverPid = parseInt(children);
  t.equal(readdirSync(directory).length, 1, 'it works in TMPDIR');
  const checkNothingIsLeft = () => {
    t.same(readdirSync(directory), [], 'no file is left');
    t.throws(() => process.kill(serverPid, 0), { code: 'ESRCH' }, 'the server is gone');
  };
  return { child, ended, serverPid, checkNothingIsLeft };
}

t.test('shows each step, and leaves nothing behind', async (t) => {
  const { ended, checkNothingIsLeft } = await startDemo(t);
  const { status, stdout, stderr } = await ended;
  t.same({ status, stderr }, { status: 0, stderr: '' });
  t.match(stdout, /transport +shm\n/);
  t.match(stdout, /write +demo\.txt, 32 MiB, read back and verified\n/);
  t.match(stdout, /read +[1-9]\d* MiB\/s/);
  t.match(stdout, /gzip +demo\.txt\.gz, .* verified with node:zlib\n/);
  checkNothingIsLeft();
});

t.test('cleans up after Ctrl-C', async (t) => {
  const { child, ended, checkNothingIsLeft } = await startDemo(t);
  child.kill('SIGINT');
  const { status, stderr } = await ended;
  t.same({ status, stderr }, { status: 130, stderr: '' });
  checkNothingIsLeft();
});

t.test('fails in one line, and cleans up, when its server dies', async (t) => {
  const { ended, serverPid, checkNothingIsLeft } = await startDemo(t);
  process.kill(serverPid, 'SIGKILL');
  t.match(await ended, { status: 1, stderr: /^demo: .*\n$/ });
  checkNothingIsLeft();
});

t.test('fails in one line without a temporary directory', async (t) => {
  const env = { TMPDIR: join(temporaryDirectory(t), 'missing') };
  t.match(await run(process.execPath, [DEMO], { env }), {
    status: 1,
    stderr: /^demo: ENOENT.*\n$/,
  });
});
