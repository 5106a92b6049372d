// Whom a client gives its credentials, and whom a server gives its files.
import * as fs from 'node:fs';

import t from 'tap';

import { connect, openCell, serve } from 'dafs-native';

import { Peer } from '../../dist/federation/peers/peer.js';
import { openDirectory, passwordFileOf } from '../auth/setting.js';
import { makeAuthority, needsOpenssl } from '../support/certificates.js';
import { needsRoot } from '../support/environment.js';
import { startClient, temporaryDirectory } from '../support/fixtures.js';
import { dialRaw } from '../support/raw-client.js';
import { Type } from '../support/raw-peer.js';
import { emptyCell, joinCell, outcomeOf, provide, startCell } from './cells.js';

const ANN = { user: 'ann', password: 'secret' };

async function startGuarded(t, count) {
  const auth = {
    passwordFile: passwordFileOf(t, { ann: 'secret' }),
    users: { ann: { uid: 1234, gid: 1234 } },
  };
  const made = await startCell(
    t,
    count,
    Array.from({ length: count }, () => ({ auth, root: openDirectory(t) })),
  );
  await provide(made.cell, made.servers[1], 'data', { file: 'data' });
  fs.chmodSync(made.servers[1].path('data'), 0o777);
  return made;
}

await t.test('a password goes only where the client has been told to trust', async (t) => {
  const {
    servers: [a, b],
    connect,
  } = await startGuarded(t, 2);
  const { port } = new URL(b.url);
  const read = async (server, trust) =>
    outcomeOf((await connect(server, '', { auth: ANN, trust })).readFile('/acme/data/file'));
  const before = b.server.stats().requests;
  await t.rejects((await connect(a, '', { auth: ANN })).stat('/acme/data'), {
    code: 'EAUTH',
    message: new RegExp(`add ${b.url} to the option 'trust'`),
  });
  for (const rule of [
    '127.0.0.2',
    '127.0.0.1:1',
    '10.0.0.0/8',
    '*.example.com',
    `dafs+tls://127.0.0.1:${port}`,
    '::1',
  ])
    t.equal(await read(a, [rule]), 'EAUTH', rule);
  t.equal(b.server.stats().requests, before, 'that server has heard nothing');
  for (const rule of ['127.0.0.1', `127.0.0.1:${port}`, '127.0.0.0/8', b.url, '*'])
    t.equal(await read(a, [rule]), 'ok', rule);
  t.equal(await read(b, []), 'ok', 'the server that it began with needs no rule');
  for (const rule of [
    '',
    'a,b',
    'a*',
    '10.0.0.0/33',
    'dafs://host/path',
    'ann@host',
    'http://host',
  ])
    await t.rejects(
      connect(a, '', { auth: ANN, trust: [rule] }),
      /The option 'trust\.0' of connect\(\) must be/,
      rule,
    );
});

await t.test(
  'a move keeps who the clients are, and sends none to a server that it does not trust',
  { skip: needsRoot() },
  async (t) => {
    const {
      cell,
      servers: [, b, c],
      connect,
    } = await startGuarded(t, 3);
    const [trusting, wary] = [
      await connect(b, '/data', { auth: ANN, trust: [c.url] }),
      await connect(b, '/data', { auth: ANN }),
    ];
    const [file, other] = [await trusting.open('own', 'w'), await wary.open('file')];
    const lock = await file.lock();
    await cell.migrate('data', c.at('data'));
    await file.write('written');
    t.notOk(lock.signal.aborted);
    t.equal(fs.statSync(c.path('data/own')).uid, 1234);
    t.equal(await outcomeOf(trusting.writeFile('file', '')), 'EACCES');
    await t.rejects(other.readFile(), { code: 'EAUTH' });
  },
);

await t.test('a cell over TLS', { skip: needsOpenssl() }, async (t) => {
  const authority = makeAuthority(t);
  const { ca } = authority;
  const { cert, key } = authority.issue('localhost');
  const { file, cell } = await emptyCell(t, { ca });
  const secure = { host: 'localhost', tls: { cert, key }, cell: { ca } };
  const [a, b, plain] = [
    await joinCell(t, file, secure),
    await joinCell(t, file, secure),
    await joinCell(t, file),
  ];
  await provide(cell, a, 'data', { file: 'data' });
  await provide(cell, plain, 'open', { file: 'open' });
  await cell.migrate('data', b.at('data'));
  const client = await startClient(t, a.url, { tls: { ca } });
  t.equal(await client.readFile('/acme/data/file', 'utf8'), 'data');
  await t.rejects(client.stat('/acme/open'), /on a server without TLS/);
  t.ok(await (await startClient(t, a.url, { tls: { ca }, trust: [plain.url] })).stat('/acme/open'));
  const blind = await openCell(file);
  await t.rejects(blind.add('more', a.at('data')), { code: 'EAUTH' });
  await blind.close();
});

await t.test('only the server that the repository names can fill a location', async (t) => {
  const {
    file,
    cell,
    servers: [a, b, c],
  } = await startCell(t, 3);
  await provide(cell, a, 'data', { file: 'data' });
  await cell.replicate('data', 'copy', [b.at('copy')]);
  const { id, filesets, locations, revision } = JSON.parse(fs.readFileSync(file));
  const fileset = filesets.find(({ name }) => name === 'copy').id;
  const wish = {
    fileset,
    location: locations.find((each) => each.fileset === fileset).id,
    revision,
    digest: '',
  };
  const ask = (settings, name, input) =>
    Peer.ask(b.url, { cell: id, timeoutMs: 60_000, ...settings }, name, input);
  await t.rejects(ask({ cell: fileset }, 'status', {}), /belongs to another cell/);
  await t.rejects(ask({}, 'begin', wish), /takes no such call from this caller/);
  await t.rejects(ask({}, 'constructor', {}), /takes no such call/);
  await t.rejects(ask({}, 'refresh', { revision: 'now' }), /'refresh' is malformed/);
  await t.rejects(ask({}, 'probe', { path: `/${'x'.repeat(100_000)}` }), { code: 'EMSGSIZE' });
  await t.rejects(
    ask({}, 'start', { fileset: filesets.find(({ name }) => name === 'data').id }),
    /asks for no update or move/,
  );
  await t.rejects(
    ask({ as: { server: a.url, token: 'guess' } }, 'begin', wish),
    /cannot call back/,
  );
  const { Peers } = await import('../../dist/federation/peers/peers.js');
  t.teardown(t.intercept(Peers.prototype, 'vouchesFor', { value: () => true }).restore);
  await t.rejects(
    ask({ as: { server: c.url, token: '' } }, 'begin', wish),
    /no such location for that server to fill/,
  );
  await t.rejects(
    ask({ as: { server: c.url, token: '' } }, 'activate', { location: wish.location, parcel: {} }),
    /has no whole copy/,
  );
  t.equal(b.text('copy/file'), 'data');
});

await t.test(
  'a client that knows only the draft keeps its paths, and gets MOVED at the cell',
  async (t) => {
    const {
      cell,
      servers: [a, b],
    } = await startCell(t, 2);
    await provide(cell, a, 'data', { file: 'data' });
    await provide(cell, b, 'far', { file: 'far' });
    await cell.replicate('far', 'copy', [a.at('copy')]);
    const raw = await dialRaw(t, a.url);
    await raw.start();
    const lookUp = (...path) => raw.call('LOOKUP', { file: raw.root, path });
    const create = (directory) =>
      raw.call('CREATE', { file: directory, name: 'new', type: Type.DIRECTORY, attributes: {} });
    t.equal((await lookUp('acme', 'far')).status, 'MOVED');
    const [data, copy] = [await raw.lookUp('data'), await raw.lookUp('copy')];
    t.equal((await create(copy)).status, 'ROFS');
    await cell.migrate('data', b.at('data'));
    t.equal((await create(data)).status, 'MOVED');
    t.equal((await lookUp('data', 'file')).status, 'MOVED');
  },
);

await t.test('wrong settings', async (t) => {
  const { file } = await emptyCell(t);
  const root = temporaryDirectory(t);
  const start = (cell, more) => serve({ root, port: 0, cell, ...more });
  await t.rejects(start(`${root}/none.json`), /there is no cell; make one with `dafs cell init`/);
  await t.rejects(start({ repository: file, site: 'mars' }), /has no site 'mars'/);
  await t.rejects(
    start({ repository: file, url: 'dafs+tls://host' }),
    /'cell.url' of serve\(\) must be a URL like dafs:/,
  );
  await t.rejects(start({ repositroy: file }), /Did you mean 'repository'/);
  fs.copyFileSync(file, `${root}/cell.json`);
  await t.rejects(start(`${root}/cell.json`, { auth: 'none' }), /lies inside the export/);
  const server = await start(file);
  await (await connect(`${server.url}/acme`)).close();
  await server.close();
});
