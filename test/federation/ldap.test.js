import dns from 'node:dns';

import { UnknownStatusCodeError } from 'ldapts';
import t from 'tap';

import { removeFileset } from '../../dist/federation/namespace/changes.js';
import { CellTree } from '../../dist/federation/repository/ldap/cell-tree.js';
import { Connection } from '../../dist/federation/repository/ldap/connection.js';
import { parseLdapSettings } from '../../dist/federation/repository/ldap/settings.js';
import { makeAuthority } from '../support/certificates.js';
import { freePort, until } from '../support/fixtures.js';
import { needsSlapd, READER, startSlapd, SUFFIX, WRITER } from '../support/slapd.js';
import { startProxy } from '../support/tcp-proxy.js';
import { adding, addingAll, namesIn, open } from './setting.js';

const HEAD = `cn=dafs,${SUFFIX}`;
const AS_WRITER = { auth: WRITER };
const test = (name, body) => t.test(name, { skip: needsSlapd() }, body);
const cellOn = (...ports) => `ldap://${ports.map((port) => `127.0.0.1:${port}`).join()}/${SUFFIX}`;
const readAfresh = async (t, cell) => namesIn(await (await open(t, cell, AS_WRITER)).read());
const replacing = (dn, type, value) =>
  `dn: ${dn}\nchangetype: modify\nreplace: ${type}\n${type}: ${value}\n`;

async function startCell(t, options) {
  const slapd = await startSlapd(t, options);
  const repository = await open(t, slapd.cell, AS_WRITER);
  await repository.create('cell');
  return { slapd, repository };
}

async function untilItHas(t, { cell }, names) {
  const repository = await open(t, cell, AS_WRITER);
  await until(async () => `${await repository.read().then(namesIn, () => '?')}` === `${names}`);
}

await t.test('a wrong URL or option is refused, and no password is shown', async (t) => {
  const faults = [
    ['http://127.0.0.1/dc=a', {}, 'does not start with ldap://'],
    ['ldap:/127.0.0.1/dc=a', {}, 'does not start with ldap://'],
    ['ldap://127.0.0.1', {}, 'names no entry'],
    ['ldap:///dc=a', {}, 'wrong host or port'],
    ['ldap://127.0.0.1:99999/dc=a', {}, 'wrong host or port'],
    ['ldap://ann:hunter2@127.0.0.1/dc=a', {}, 'give those as options'],
    ['ldap://127.0.0.1/dc=a??sub', {}, "has a '?'"],
    ['ldap://127.0.0.1/dc=100%', {}, 'write %25'],
    [cellOn(1), { auth: { dn: 'cn=a', password: '' } }, 'not empty'],
    [cellOn(1), { auth: { dn: 'PLAIN', password: 'hunter2' } }, 'a DN like'],
    [cellOn(1), { starttls: true }, "Did you mean 'startTls'"],
    [cellOn(1), { startTls: false, tls: {} }, 'would be unused'],
    ['cell.json', { auth: { dn: 'cn=a', password: 'hunter2' } }, 'takes no LDAP options'],
  ];
  for (const [cell, options, message] of faults) {
    const error = await open(t, cell, options).catch((thrown) => thrown);
    t.match(error, { message });
    t.notMatch(error.message, 'hunter2');
  }
});

await test('items are entries that LDAP tools can find', async (t) => {
  const { slapd, repository } = await startCell(t);
  await repository.update(addingAll(['a,b=(c)*', 'other']));
  const found = slapd.search('(&(objectClass=dafsFilesetEntry)(dafsName=a,b=\\28c\\29\\2a))');
  t.same(found.match(/^dn: .*/gm), [`dn: dafsKey=fileset:a\\2Cb\\3D(c)*,${HEAD}`]);
  t.match(slapd.search('(objectClass=dafsCell)'), /^dafsFormat: 1$/m);
  t.notMatch(slapd.search('(objectClass=dafsCell)'), 'dafsChange');
  slapd.modify(replacing(HEAD, 'dafsFormat', 2));
  await t.rejects(repository.update(adding('new')), { code: 'ENOTSUP', message: 'has format 2' });
});

await test('what the server refuses is explained', async (t) => {
  const { slapd, repository } = await startCell(t, { limits: 'size=5' });
  const as = (auth, cell = slapd.cell) => open(t, cell, { auth });
  await t.rejects((await as({ ...WRITER, password: 'x' })).read(), { code: 'EAUTH' });
  await t.rejects((await as(undefined)).read(), { code: 'EACCES' });
  await t.rejects((await as(READER)).update(adding('a')), { code: 'EACCES' });
  t.same(namesIn(await (await as(READER)).read()), []);
  await t.rejects((await as(WRITER, `${slapd.url}/ou=none,${SUFFIX}`)).create('cell'), {
    message: 'must exist first',
  });
  await t.rejects((await open(t, slapd.cell, { startTls: true })).read(), {
    message: 'no StartTLS',
  });
  await repository.update(addingAll(['a', 'b', 'c']));
  await t.rejects(readAfresh(t, slapd.cell), { message: 'size.prtotal' }, 'never a part');
  const bare = await startSlapd(t, { hasSchema: false });
  await t.rejects((await as(WRITER, bare.cell)).create('cell'), { message: 'schema/dafs.ldif' });
});

await test('a server that is unwilling is not always a read-only replica', async (t) => {
  const slapd = await startSlapd(t, { limits: 'size=500\nolcRequires: authc' });
  await t.rejects((await open(t, slapd.cell, {})).read(), { code: 'EACCES' });
  const mistyped = await open(t, `${slapd.url}/dc=typo`, AS_WRITER);
  await t.rejects(mistyped.create('cell'), { code: 'ENOENT', message: 'none of its suffixes' });
});

await t.test('a failure to connect is told also for a host with several addresses', async (t) => {
  const addresses = [
    { address: '127.0.0.1', family: 4 },
    { address: '::ffff:127.0.0.1', family: 6 },
  ];
  const repository = await open(t, `ldap://localhost:${await freePort()}/${SUFFIX}`, {});
  t.capture(dns, 'lookup', (_host, _options, done) => process.nextTick(done, null, addresses));
  await t.rejects(repository.read(), { code: 'ECONNREFUSED', message: '127.0.0.1' });
});

await test('TLS is from the start or by StartTLS, also after a restart', async (t) => {
  const authority = makeAuthority(t);
  const certificate = authority.issue('ldap', { altNames: 'IP:127.0.0.1' });
  const slapd = await startSlapd(t, { tls: authority.filesOf(certificate) });
  const secure = `ldaps://127.0.0.1:${slapd.securePort}/${SUFFIX}`;
  const trusting = { auth: WRITER, tls: { ca: authority.ca } };
  const both = [await open(t, secure, trusting), await open(t, slapd.cell, trusting)];
  await both[0].create('cell');
  await both[1].update(adding('a'));
  await slapd.kill();
  await slapd.start();
  for (const repository of both) t.same(namesIn(await repository.read()), ['a']);

  await t.rejects(readAfresh(t, slapd.cell), { code: 'EAUTH', message: 'it wants TLS' });
  const stranger = { auth: WRITER, tls: { ca: makeAuthority(t, 'Another').ca } };
  const failed = { code: 'EAUTH', message: 'TLS has failed' };
  for (const cell of [secure, slapd.cell]) {
    await t.rejects((await open(t, cell, stranger)).read(), failed);
    const misnamed = await open(t, cell.replace('127.0.0.1', 'localhost'), trusting);
    await t.rejects(misnamed.read(), failed);
  }
});

await test('a change is whole wherever its connection breaks', async (t) => {
  const { slapd, repository } = await startCell(t);
  const proxy = await startProxy(t, slapd.url);
  const outcomes = new Set();
  for (const side of ['client', 'server']) {
    for (let count = 0; count < 7; count++) {
      const name = `${side}${count}`;
      proxy.setNewConnections('pass');
      const writer = await open(t, cellOn(new URL(proxy.url).port), AS_WRITER);
      await writer.read();
      proxy.setNewConnections('close');
      proxy.links.at(-1).cutAfter(side, count);
      const { code = 'made' } = await writer.update(addingAll([name])).catch((error) => error);
      const seen = await (await open(t, slapd.cell, AS_WRITER)).read();
      const [isThere, isAttached] = [seen.named('fileset', name), seen.resolve([name]).fileset];
      t.equal(isThere, isAttached);
      outcomes.add(`${['made', 'EINDOUBT'].includes(code) ? code : 'failed'} ${Boolean(isThere)}`);
      await repository.update(adding(`after ${name}`));
    }
  }
  t.same([...outcomes].sort(), ['EINDOUBT false', 'EINDOUBT true', 'failed false', 'made true']);
});

await test('a change is in doubt if a load balancer has lost its server', async (t) => {
  const { slapd, repository } = await startCell(t);
  const { commit } = CellTree.prototype;
  t.capture(CellTree.prototype, 'commit', async function (...given) {
    await commit.apply(this, given);
    throw new UnknownStatusCodeError(80, 'the server is gone');
  });
  await t.rejects(repository.update(adding('a')), { code: 'EINDOUBT' });
  t.same(await readAfresh(t, slapd.cell), ['a']);
});

await test('a writer that wakes up late undoes nothing', async (t) => {
  const { slapd, repository } = await startCell(t);
  const settings = parseLdapSettings(slapd.cell, AS_WRITER);
  const connection = await Connection.open(settings.endpoints[0], settings);
  t.teardown(() => connection.close());
  const late = new CellTree(connection.client, SUFFIX);
  const before = await repository.read();
  const change = adding('a')(before);
  const next = before.with(change);
  t.ok(await late.commit(before.head, next, change));
  t.same(await readAfresh(t, slapd.cell), ['a']);
  await repository.update((now) => removeFileset(now, 'a'));
  await late.settle(next.head.revision, change);
  t.notOk(await late.commit(before.head, next, change));
  t.same(await readAfresh(t, slapd.cell), []);
});

await test('entries that were changed by hand count only after a repair', async (t) => {
  const { slapd, repository } = await startCell(t);
  const [{ id }] = (await repository.update(adding('a'))).all('location');
  slapd.modify(replacing(`dafsKey=location:${id},${HEAD}`, 'dafsPath', '/moved'));
  await t.rejects(readAfresh(t, slapd.cell), { code: 'EBADMSG', message: 'dafs cell repair' });
  await (await open(t, slapd.cell, AS_WRITER)).repair();
  t.match((await repository.read()).all('location'), [{ path: '/moved' }]);
});

await test('a read-only replica serves reads while its provider is dead or silent', async (t) => {
  const { slapd: provider, repository } = await startCell(t);
  const replica = await startSlapd(t, { id: 2, provider: provider.url });
  const both = await open(t, cellOn(replica.port, provider.port), AS_WRITER);
  await untilItHas(t, replica, []);
  await both.update(adding('a'));
  await untilItHas(t, replica, ['a']);

  provider.signal('SIGSTOP');
  const hasty = await open(t, cellOn(provider.port, replica.port), {
    ...AS_WRITER,
    timeoutMs: 1500,
  });
  t.same(namesIn(await hasty.read()), ['a']);
  await provider.kill();
  t.same(namesIn(await both.read()), ['a']);
  await t.rejects(both.update(adding('b')), { code: 'EROFS', message: /read-only.*ECONNREFUSED/ });

  await replica.kill();
  await provider.start();
  const newest = await repository.update(adding('b'));
  await provider.kill();
  await replica.start();
  const knowing = await open(t, replica.cell, AS_WRITER, newest);
  await t.rejects(knowing.read(), { code: 'ESTALE' }, 'nobody is led back in time');
  await provider.start();
  await untilItHas(t, replica, ['a', 'b']);
});

await test('of two servers that replicate each other, either may be killed', async (t) => {
  const port = await freePort();
  const mirror = { takesChanges: true, provider: `ldap://127.0.0.1:${port}` };
  const first = await startSlapd(t, { ...mirror, isFirst: true });
  const second = await startSlapd(t, { ...mirror, id: 2, port, provider: first.url });
  const repository = await open(t, cellOn(first.port, second.port), AS_WRITER);
  await repository.create('cell');
  await repository.update(addingAll(['a']));
  await untilItHas(t, second, ['a']);
  await first.kill();
  t.same(namesIn(await repository.update(addingAll(['b']))), ['a', 'b']);
  await first.start();
  await repository.update(addingAll(['c']));
  await untilItHas(t, first, ['a', 'b', 'c']);
  await second.kill();
  t.same(namesIn(await repository.update(addingAll(['d']))), ['a', 'b', 'c', 'd']);
  t.same(await readAfresh(t, cellOn(second.port, first.port)), ['a', 'b', 'c', 'd']);
});
