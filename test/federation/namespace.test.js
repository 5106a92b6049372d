import fc from 'fast-check';
import t from 'tap';

import * as changes from '../../dist/federation/namespace/changes.js';
import { Namespace } from '../../dist/federation/namespace/namespace.js';
import { Ordering } from '../../dist/federation/namespace/ordering.js';
import { isStoredPath, namesOfStored, storedPath } from '../../dist/federation/namespace/paths.js';
import { adding, namesIn } from './setting.js';

/** Has the functions of changes.js as methods, which make the change. */
function cellWith(...filesets) {
  const cell = { now: Namespace.empty('cell') };
  for (const [name, decide] of Object.entries(changes)) {
    cell[name] = (...args) => {
      cell.now = cell.now.with(name === 'setSite' ? decide(...args) : decide(cell.now, ...args));
    };
  }
  for (const name of filesets) cell.now = cell.now.with(adding(name)(cell.now));
  cell.at = (path) => {
    const { fileset, names } = cell.now.resolve(path.split('/').filter(Boolean));
    return `${fileset?.name ?? ''}:/${names.join('/')}`;
  };
  return cell;
}

await t.test(
  'a fileset can be attached anywhere, more than once, and inside another',
  async (t) => {
    const cell = cellWith('home', 'tools');
    cell.attach('home', '/users/home');
    cell.attach('home', '//again/./');
    cell.attach('tools', '/users/home/ann/bin');
    t.equal(cell.at('/users'), ':/users');
    t.equal(cell.at('/users/home'), 'home:/');
    t.equal(cell.at('/users/home/ann/binary'), 'home:/ann/binary');
    t.equal(cell.at('/users/home/ann/bin/ls'), 'tools:/ls');
    t.equal(cell.at('/again/ann/bin/ls'), 'tools:/ls', 'wherever its parent shows');
    cell.detach('/again/ann/bin');
    t.equal(cell.at('/users/home/ann/bin/ls'), 'home:/ann/bin/ls');
  },
);

await t.test("a fileset can be the cell's own directory", async (t) => {
  const cell = cellWith('all', 'part');
  cell.attach('all', '/');
  cell.attach('part', '/a');
  t.same(['/', '/b', '/a/c'].map(cell.at), ['all:/', 'all:/b', 'part:/c']);
});

await t.test('what would break the tree is refused, with its cause', async (t) => {
  const cell = cellWith('a', 'b', 'c');
  cell.attach('a', '/x/a');
  cell.attach('b', '/x/a/b');
  cell.attach('c', '/x/a/b/c');
  cell.addReplica('a', 'copy', ['dafs://one/copy', 'dafs://two/copy']);
  const refusals = [
    [() => cell.attach('a', '/x/a/self'), 'ELOOP', "'a' > 'a'"],
    [() => cell.attach('a', '/x/a/b/c/d'), 'ELOOP', "'a' > 'b' > 'c' > 'a'"],
    [() => cell.attach('c', '/x/a'), 'EEXIST', "'a' is attached at '/x/a'"],
    [() => cell.attach('c', '/x'), 'EBUSY', 'would hide'],
    [() => cell.attach('d', '/d'), 'ENOENT', "no fileset 'd'"],
    [() => cell.attach('c', '/x/../y'), 'EINVAL', "'..'"],
    [() => cell.attach('c', '/a\0'), 'EINVAL', 'null byte'],
    [() => cell.attach('c', 'n'.repeat(256)), 'ENAMETOOLONG', 'too long'],
    [() => cell.detach('/x'), 'ENOENT', 'no fileset is attached'],
    [() => cell.detach('/x/a/b/below'), 'ENOENT', 'no fileset is attached'],
    [() => cell.removeFileset('c'), 'EBUSY', "attached at '/c' in 'b'"],
    [() => cell.removeServer('dafs://ONE:3237'), 'EBUSY', "holds 'copy'"],
    [() => cell.addFileset('a', 'dafs://one/new'), 'EEXIST', 'already'],
    [() => cell.addFileset('d', 'dafs://127.0.0.1:1//a/'), 'EEXIST', "the directory of 'a'"],
    [() => cell.addFileset('d', 'dafs://one/copy/d'), 'EEXIST', 'would be overwritten'],
    [() => cell.addReplica('copy', 'd', ['dafs://one/d']), 'EINVAL', 'replica of a replica'],
    [() => cell.addReplica('a', 'd', []), 'EINVAL', 'no location'],
    [() => cell.addReplica('a', 'd', ['dafs://one/d', 'dafs://one/e']), 'EINVAL', 'on one server'],
    [() => cell.addServer('dafs://three', 'moon'), 'ENOENT', "no site 'moon'"],
    [() => cell.setSite('moon', ['10.0.0.0/33']), 'EINVAL', '10.1.0.0/16'],
    ...['', '..', 'a/b', ' a', 'a\n', '\ud800', 'é'.repeat(128)].map((name) => [
      () => cell.addFileset(name, 'dafs://one/new'),
      'EINVAL',
      "'name' of a fileset must be",
    ]),
  ];
  for (const [change, code, message] of refusals) t.throws(change, { code, message }, `${change}`);
});

await t.test('a cycle is refused also through a fileset that is not shown', async (t) => {
  const cell = cellWith('a', 'b');
  cell.attach('a', '/a');
  cell.attach('b', '/a/b');
  cell.detach('/a');
  cell.attach('b', '/b');
  t.throws(() => cell.attach('a', '/b/a'), { code: 'ELOOP' });
  cell.addReplica('a', 'copy', ['dafs://one/copy']);
  t.throws(() => cell.removeFileset('a'), { code: 'EBUSY', message: "the replica 'copy'" });
  cell.removeFileset('copy');
  cell.removeFileset('a');
  t.same([namesIn(cell.now), cell.now.all('junction').length], [['b'], 1]);
});

await t.test('10,000 filesets can each lie within the last', async (t) => {
  const empty = Namespace.empty('cell');
  const put = Array.from({ length: 10_000 }, (_, index) => adding(`${index}`)(empty).put).flat();
  const ids = put.filter(({ kind }) => kind === 'fileset').map(({ id }) => id);
  const junction = (parent, target) => ({ kind: 'junction', parent, path: '/d', target });
  const deep = empty.with({ put: [...put, ...ids.map((id, at) => junction(ids[at - 1], id))] });
  t.equal(deep.resolve(Array(10_000).fill('d')).fileset.name, '9999');
  t.throws(() => deep.with({ put: [junction(ids.at(-1), ids[0])] }), { message: "'7' > … > '0'" });
});

await t.test('any bytes in a path come back from their stored form', async (t) => {
  const piece = fc.constantFrom(...'a %25\n\x7f\xc3\xa9\xe2\x80\xae\xff\\"');
  const name = fc.string({ unit: piece, minLength: 1 });
  const holds = (names) =>
    isStoredPath(storedPath(names)) &&
    !/\p{Cc}/u.test(storedPath(names)) &&
    namesOfStored(storedPath(names)).join('/') === names.join('/');
  t.doesNotThrow(() => fc.assert(fc.property(fc.array(name), holds), { numRuns: 2000 }));
  t.equal(storedPath(['caf\xc3\xa9', '50%', '\xff']), '/café/50%25/%FF');
});

await t.test('locations are ordered by the cost between sites, and then by load', async (t) => {
  const cell = cellWith('data');
  cell.setSite('east', ['10.0.0.0/8']);
  cell.setSite('lab', ['10.9.0.0/16', 'fd00::/64']);
  cell.setSite('west', []);
  cell.setLink('lab', 'west', 5);
  cell.setLink('east', 'lab', 20);
  const hosts = ['nowhere', '10.1.0.1', 'west', '10.9.0.1', '[fd00::2]'];
  cell.addReplica(
    'data',
    'copy',
    hosts.map((host) => `dafs://${host}/copy`),
  );
  cell.addServer('dafs://west', 'west');
  const hostOf = (server) => server.slice('dafs://'.length, -':3237'.length);
  const orderFor = (address, loadOf = (server) => hosts.indexOf(hostOf(server))) => {
    const ordering = new Ordering(cell.now);
    return ordering
      .rank(
        cell.now.locationsOf(cell.now.named('fileset', 'copy')),
        ordering.siteOf(address),
        loadOf,
      )
      .map(({ server }) => hostOf(server));
  };
  const fromLab = ['10.9.0.1', '[fd00::2]', 'west', '10.1.0.1', 'nowhere'];
  for (const address of ['10.9.3.3', '::ffff:10.9.3.3', 'fd00::9'])
    t.same(orderFor(address), fromLab);
  t.same(orderFor('10.2.0.1'), ['10.1.0.1', '10.9.0.1', '[fd00::2]', 'nowhere', 'west']);
  t.same(orderFor('192.0.2.1'), hosts, 'from no site, by load alone');
  const firsts = Array.from({ length: 100 }, () => orderFor('10.9.3.3', () => 0)[0]);
  t.same([...new Set(firsts)].sort(), ['10.9.0.1', '[fd00::2]'], 'ties fall both ways');
  cell.setLink('west', 'lab', Infinity);
  t.same(orderFor('10.9.3.3').slice(2), ['10.1.0.1', 'nowhere', 'west']);
  t.throws(() => cell.setSite('west', ['10.0.0.0/8']), { message: "both 'east' and 'west'" });
  cell.removeSite('west');
  cell.removeSite('lab');
  t.same(
    [cell.now.all('link'), cell.now.named('server', 'dafs://west:3237').site],
    [[], undefined],
  );
});
