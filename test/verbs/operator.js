// `dafs serve` as an operator starts it: in its own process, and with no setting that a test needs.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';

import { openDirectory } from '../auth/setting.js';
import { CLI } from '../support/environment.js';
import { finished, plainEnvironment, until } from '../support/fixtures.js';
import { SERVER } from './fabric.js';

/** `restart()` kills the server, and starts another on the same port. */
export async function deploy(t, flags, wrapper = []) {
  const server = { root: openDirectory(t), log: [] };
  const env = plainEnvironment({ XDG_STATE_HOME: openDirectory(t) });
  let ended;
  const start = async (port) => {
    const place = [server.root, '--host', SERVER, '--port', port, '--log-format', 'json'];
    const [command, ...args] = [...wrapper, process.execPath, CLI, 'serve', ...place, ...flags];
    server.child = spawn(command, args, { env });
    ended = finished(server.child);
    createInterface(server.child.stderr).on('line', (line) => {
      server.log.push(line.startsWith('{') ? JSON.parse(line) : { message: line });
    });
    [server.url] = await Promise.race([
      once(createInterface(server.child.stdout), 'line'),
      ended.then(({ stderr }) => Promise.reject(new Error(`the server ended: ${stderr}`))),
    ]);
  };
  server.kill = () => {
    server.child.kill('SIGKILL');
    return ended;
  };
  server.restart = async () => {
    await server.kill();
    await start(new URL(server.url).port);
  };
  server.untilLogged = (event, pattern) =>
    until(() => server.log.some((entry) => entry.event === event && pattern.test(entry.message)));
  t.teardown(server.kill);
  await start('0');
  return server;
}
