import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { get } from 'node:http';
import { createInterface } from 'node:readline';

import t from 'tap';

import { PROJECT } from '../support/environment.js';
import {
  finished,
  plainEnvironment,
  seededBytes,
  startServer,
  until,
} from '../support/fixtures.js';

const DATA = seededBytes(20_000_003);

const { root, url, server } = await startServer(t);
fs.mkdirSync(`${root}/public`);
fs.writeFileSync(`${root}/public/a film`, DATA);
fs.writeFileSync(`${root}/secret`, 'secret');
fs.symlinkSync('../secret', `${root}/public/link`);
const args = [`${PROJECT}examples/http-ranges/server.js`, `${url}/public`, '0'];
const child = spawn(process.execPath, args, { env: plainEnvironment() });
const ended = finished(child);
t.teardown(() => child.kill('SIGKILL'));
const [base] = await once(createInterface(child.stdout), 'line');
const film = `${base}/a%20film`;

await t.test('ranges, many at once', async (t) => {
  const cases = [
    [undefined, 200, 0],
    ['bytes=1000-1999', 206, 1000, 2000],
    ['bytes=5-', 206, 5],
    ['bytes=-300000', 206, DATA.length - 300_000],
    ['bytes=20000000-99999999', 206, 20_000_000],
    ['bytes=0-1,5-6', 200, 0],
  ];
  const check = async ([range, status, start, end = DATA.length]) => {
    const response = await fetch(film, { headers: range ? { range } : {} });
    const stated = status === 206 ? `bytes ${start}-${end - 1}/${DATA.length}` : null;
    t.same([response.status, response.headers.get('content-range')], [status, stated], range);
    t.ok(Buffer.from(await response.arrayBuffer()).equals(DATA.subarray(start, end)));
  };
  await Promise.all(cases.map(check));
});

await t.test('what it refuses', async (t) => {
  const statusOf = async (target, options) =>
    (await fetch(target, { method: 'HEAD', ...options })).status;
  t.equal(await statusOf(film, { headers: { range: 'bytes=20000003-' } }), 416);
  t.equal(await statusOf(film, { headers: { range: 'bytes=1-2', 'if-range': '"old"' } }), 200);
  t.equal(await statusOf(film, { method: 'PUT' }), 405);
  const paths = { missing: 404, '': 404, '..%2Fsecret': 404, link: 404, '%': 400, '%00': 400 };
  for (const [path, status] of Object.entries(paths))
    t.equal(await statusOf(`${base}/${path}`), status, path);
});

await t.test('a reader that goes away leaves nothing open', async (t) => {
  const [response] = await once(get(film), 'response');
  t.equal(server.stats().openFiles > 0, true);
  response.destroy();
  await until(() => server.stats().openFiles === 0);
  child.kill();
  t.match(await ended, { signal: 'SIGTERM', stderr: /^$/ });
});
