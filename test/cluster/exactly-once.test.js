// Each kind of change, with the connection cut at each of its messages.
import t from 'tap';

import { seededBytes } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';
import { locksOf, SETTINGS, startCluster, testEach } from './setting.js';

const LARGE = seededBytes(200_000);

/**
 * Each works in a directory `d` that has the file 'f', which holds 'old', and the directory 'e'.
 * It is given with what the directory then holds. Few would do that if they were made twice.
 */
const CHANGES = {
  append: [async ({ file }) => (await file.append('+')).position, { f: 'old+', result: 3 }],
  'large append': [
    async ({ file }) => (await file.append(LARGE)).position,
    { f: `old${LARGE.toString('latin1')}`, result: 3 },
  ],
  'large write': [
    async ({ file }) => (await file.write(LARGE, 0, LARGE.length, 0)).bytesWritten,
    { f: LARGE.toString('latin1'), result: LARGE.length },
  ],
  appendFile: [({ client, d }) => client.appendFile(`${d}/f`, '+'), { f: 'old+' }],
  'exclusive writeFile': [
    ({ client, d }) => client.writeFile(`${d}/n`, 'new', { flag: 'wx' }),
    { n: 'new' },
  ],
  'exclusive open': [
    async ({ client, d }) => {
      const file = await client.open(`${d}/n`, { flags: 'wx', deny: 'both' });
      await file.write('new');
      await file.close();
    },
    { n: 'new' },
  ],
  mkdir: [({ client, d }) => client.mkdir(`${d}/n`), { n: 'directory' }],
  symlink: [({ client, d }) => client.symlink('f', `${d}/n`), { n: 'old' }],
  link: [({ client, d }) => client.link(`${d}/f`, `${d}/n`), { n: 'old' }],
  rename: [({ client, d }) => client.rename(`${d}/f`, `${d}/n`), { f: undefined, n: 'old' }],
  unlink: [({ client, d }) => client.unlink(`${d}/f`), { f: undefined }],
  rmdir: [({ client, d }) => client.rmdir(`${d}/e`), { e: undefined }],
  'a failure': [
    ({ client, d }) => client.mkdir(`${d}/e`).catch(({ code }) => code),
    { result: 'EEXIST' },
  ],
  'autorecovery lock': [
    async ({ file }) => {
      const lock = await file.lock({ autorecover: true });
      await file.truncate(1);
      await lock.rollback();
    },
    {},
  ],
  'persistent lock': [async ({ file }) => (await file.lock({ persistent: true })).release(), {}],
  'plain lock': [async ({ file }) => (await file.lock()).release(), {}],
};

async function contentsOf(client, d) {
  const contents = { e: undefined, f: undefined, n: undefined };
  for (const entry of await client.readdir(d, { withFileTypes: true })) {
    const path = `${d}/${entry.name}`;
    contents[entry.name] = entry.isDirectory()
      ? 'directory'
      : await client.readFile(path, 'latin1');
  }
  return contents;
}

/** Gives what `work` does, or undefined if it ended before the cut. `meanwhile` runs in the break. */
async function withCut(proxy, side, count, work, meanwhile) {
  const link = proxy.links.at(-1);
  let repaired;
  link.cutAfter(side, count, () => {
    proxy.setNewConnections('close');
    repaired = meanwhile().then(() => proxy.setNewConnections('pass'));
  });
  const result = await work();
  link.cutAfter(side, Infinity);
  await repaired;
  return repaired && { result };
}

const FAULTS = [
  { store: 'memory', side: 'client', title: 'a lost request' },
  { store: 'memory', side: 'server', title: 'a lost reply', byteOrder: 'big', checksums: true },
  { store: 'directory', side: 'server', restarts: true, title: 'a lost reply and a restart' },
];

for (const { store, side, restarts, title, ...options } of FAULTS) {
  await t.test(`${title} (${store})`, async (t) => {
    const cluster = await startCluster(t, { store });
    const proxy = await startProxy(t, cluster.url);
    const client = await cluster.join('ann', { ...options, url: proxy.url, transport: 'tcp' });
    const meanwhile = async () => restarts && cluster.restart();
    for (const [kind, [change, expected]] of Object.entries(CHANGES)) {
      for (let count = 0, wasCut = true; wasCut; count++) {
        const d = `${kind} ${count}`;
        await client.mkdir(`${d}/e`, { recursive: true });
        const file = await client.open(`${d}/f`, 'w+');
        await file.append('old');
        wasCut = await withCut(proxy, side, count, () => change({ client, file, d }), meanwhile);
        const locks = await locksOf(client);
        await file.close();
        if (!wasCut && count > 0) break;
        t.strictSame(
          { ...(await contentsOf(client, d)), ...wasCut, locks },
          { e: 'directory', f: 'old', n: undefined, result: undefined, locks: [], ...expected },
          d,
        );
      }
    }
    t.equal(cluster.server.stats().openFiles, 0);
  });
}

for (const restarts of [false, true]) {
  await t.test(
    `a change is not repeated over a later one${restarts ? ', after a restart' : ''}`,
    async (t) => {
      let isFenced = false;
      const onLog = ({ event }) => (isFenced ||= event === 'fence_changed');
      const cluster = await startCluster(t, { onLog });
      const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
      const write = () => bob.client.writeFile('data', 'later');
      const read = async () => (await bob.client.readFile('data', 'utf8')) === 'later';
      const direct = ann.client.allocate(100_000);
      for (const [kind, change, later, stands] of [
        ['truncate', () => ann.file.truncate(1), write, read],
        ['write', () => ann.file.write('ann', 0), write, read],
        ['direct write', () => ann.file.write(direct, 0, direct.length, 0), write, read],
        ['writeFile', () => ann.client.writeFile('data', 'ann'), write, read],
        [
          'fence',
          () => ann.client.fence('data', { allow: ['ann'] }),
          () => bob.client.unfence('data'),
          async () => (await bob.client.getFence('data')) === null,
        ],
      ]) {
        // Plain writes are sent again to a server that has restarted.
        if (restarts && /write/.test(kind)) continue;
        const meanwhile = async () => (await later(), restarts && cluster.restart());
        await write();
        // A direct write's reply follows the server's request for the data. A fence's follows that
        // to a lookup, and perhaps the last replies of the recovery from the previous cut.
        const last = { fence: () => isFenced, 'direct write': 1 }[kind] ?? 0;
        t.ok(await withCut(ann.proxy, 'server', last, change, meanwhile), `${kind} is cut`);
        t.ok(await stands(), kind);
      }
    },
  );
}

await testEach(t, SETTINGS, {
  async 'concurrent appends share their syncs'(t, cluster) {
    const members = [await cluster.member('ann'), await cluster.member('bob')];
    const records = Array.from({ length: 200 }, (_, at) => `${at};`);
    const results = await Promise.all(
      records.map((record, at) => members[at % 2].file.append(record)),
    );
    const log = await members[0].client.readFile('data', 'utf8');
    t.same(
      results.map(({ position }, at) => log.substr(position, records[at].length)),
      records,
    );
    t.equal(log.length, records.join('').length);
    t.ok(cluster.server.stats().appendSyncs < records.length / 2);
  },
});
