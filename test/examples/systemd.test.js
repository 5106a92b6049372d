// No systemd runs here. Its own checker reads the unit, and the test runs the unit's command.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';

import t from 'tap';

import { CLI, needs, PROJECT } from '../support/environment.js';
import {
  finished,
  plainEnvironment,
  run,
  startClient,
  temporaryDirectory,
} from '../support/fixtures.js';

const UNIT = `${PROJECT}examples/systemd/dafs.service`;

await t.test(
  'systemd finds no fault in it',
  { skip: needs({ systemd: 'systemd-analyze' }) },
  async (t) => {
    const { status, stderr } = await run('systemd-analyze', ['verify', UNIT]);
    t.same([status, stderr.split('\n').filter((line) => line.includes('dafs'))], [0, []]);
  },
);

await t.test('its command serves, logs JSON, and ends well', async (t) => {
  const [work, root] = [temporaryDirectory(t), temporaryDirectory(t)];
  symlinkSync(CLI, `${work}/dafs`);
  const [command, ...args] = /^ExecStart=(.*)/m
    .exec(readFileSync(UNIT, 'utf8'))[1]
    .replace('/etc/dafs', work)
    .replace('/var/lib/dafs', `${work}/state`)
    .split(' ');
  const env = plainEnvironment({ PATH: `${work}:${process.env.PATH}` });
  writeFileSync(`${work}/server.json`, JSON.stringify({ root, prot: 0 }));
  t.match(await run(command, args, { env }), { status: 2 }, 'which is not tried again');

  writeFileSync(`${work}/server.json`, JSON.stringify({ root, port: 0 }));
  const child = spawn(command, args, { env });
  const ended = finished(child);
  t.teardown(() => child.kill('SIGKILL'));
  const [url] = await once(createInterface(child.stdout), 'line');
  const client = await startClient(t, url);
  await client.writeFile('file', 'data');
  await client.close();
  child.kill('SIGTERM');
  const { status, stderr } = await ended;
  const events = stderr
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line).event);
  t.same([status, events], [0, ['started', 'stopping', 'stopped']]);
});
