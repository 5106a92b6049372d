import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

import t from 'tap';

import { PROJECT } from '../support/environment.js';
import { finished, plainEnvironment, spawnServer, until } from '../support/fixtures.js';

const APPEND = `${PROJECT}examples/shared-log/append.js`;
const NAMES = ['ann', 'bob', 'cyd', 'dee', 'eve'];
const RESTARTS = 2;
const LINES_AHEAD = 20;

/** Is kept supplied with lines, and so has an append in flight, until `finish()`. */
function startAppender(t, url, name) {
  const child = spawn(process.execPath, [APPEND, url, 'log'], { env: plainEnvironment() });
  t.teardown(() => child.kill('SIGKILL'));
  const ended = finished(child);
  const appender = { given: [], done: 0, finish: () => (child.stdin.end(), ended) };
  const supply = () => {
    while (child.stdin.writable && appender.given.length < appender.done + LINES_AHEAD) {
      appender.given.push(`${name} ${appender.given.length}`);
      child.stdin.write(`${appender.given.at(-1)}\n`);
    }
  };
  child.stdout.on('data', (data) => {
    appender.done += String(data).split('\n').length - 1;
    supply();
  });
  supply();
  return appender;
}

t.test('each line is in the log once, where it was said to be, through kill -9', async (t) => {
  let server = await spawnServer(t);
  const { root, url } = server;
  const appenders = NAMES.map((name) => startAppender(t, url, name));
  const untilAllHaveGoneOn = () => {
    const before = appenders.map(({ done }) => done);
    return until(() => appenders.every(({ done }, index) => done > before[index] + 5));
  };
  for (let restart = 0; restart < RESTARTS; restart++) {
    await untilAllHaveGoneOn();
    server.child.kill('SIGKILL');
    await server.ended;
    server = await spawnServer(t, { root, args: ['--port', new URL(url).port] });
  }
  await untilAllHaveGoneOn();

  const outcomes = await Promise.all(appenders.map(({ finish }) => finish()));
  const lines = readFileSync(join(root, 'log'), 'utf8').split('\n').slice(0, -1);
  let position = 0;
  const placed = lines.map(
    (line) => `${(position += line.length + 1) - line.length - 1} ${line}\n`,
  );
  t.equal(lines.length, appenders.flatMap(({ given }) => given).length);
  for (const [index, name] of NAMES.entries()) {
    const own = (all) => all.filter((line) => line.includes(name));
    t.match(outcomes[index], { status: 0, stderr: 'the server is away\nthe server is back\n' });
    t.same(own(lines), appenders[index].given, `the lines of ${name}, in their order`);
    t.equal(outcomes[index].stdout, own(placed).join(''), 'their positions');
  }
});
