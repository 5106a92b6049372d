// A server that stops and starts again: its clients see a delay.
import { readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';

import t from 'tap';

import { entriesOver, LONG, openBackChannel, outcomes } from '../support/batches.js';
import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, until } from '../support/fixtures.js';
import { locksOf, outcomeOf, range, SHORT_LEASE, testEach, watch } from './setting.js';

const DATA = seededBytes(3 * 2 ** 20);
const PIECE = 2 ** 16;

/** Repeats `work` until the server has restarted twice under it, and once more. */
async function throughRestarts(cluster, client, work) {
  const restarts = watch(
    (async () => {
      for (let left = 2; left > 0; left--) {
        const { reconnects } = client.stats();
        await cluster.restart();
        await until(
          () => client.stats().reconnects > reconnects && cluster.server.stats().requests > 14,
        );
      }
    })(),
  );
  while (restarts.outcome === 'pending') await work();
  await restarts.promise;
  await work();
}

await testEach(
  t,
  TRANSPORTS.map((transport) => ({ transport })),
  {
    async 'reads and writes of every kind go on'(t, cluster, { transport }) {
      const { client } = await cluster.member('ann');
      const shared = new SharedArrayBuffer(DATA.length);
      client.register(shared);
      const buffers = {
        staged: Buffer.alloc(DATA.length),
        direct: client.allocate(DATA.length),
        registered: Buffer.from(shared),
      };
      const ways = {
        plain: (file, op, buffer) => file[op](buffer, 0, buffer.length, 0),
        batch: (file, op, buffer) =>
          Promise.all(
            client
              .submitBatch(entriesOver(file, op, buffer, PIECE), { latencyMs: 2 })
              .map((each) => each.wait()),
          ),
      };
      for (const [way, move] of Object.entries(ways)) {
        const files = await Promise.all(
          Object.keys(buffers).map((name) => client.open(name, 'w+')),
        );
        const wrong = [];
        let round = 0;
        const roundTrip = async ([name, buffer], at) => {
          DATA.copy(buffer);
          buffer[0] = buffer[buffer.length - 1] = round;
          const expected = Buffer.from(buffer);
          await move(files[at], 'write', buffer);
          await move(files[at], 'read', buffer.fill(0));
          if (!buffer.equals(expected)) wrong.push(name);
        };
        await throughRestarts(
          cluster,
          client,
          () => (round++, Promise.all(Object.entries(buffers).map(roundTrip))),
        );
        t.same(wrong, [], way);
        for (const file of files) await file.close();
      }
      t.match(client.stats(), { transport, backChannel: 'open', connected: true, pending: 0 });
      client.free(buffers.direct);
      client.free(shared);
    },

    async 'appends happen once each'(t, cluster) {
      const { client, file } = await cluster.member('ann');
      const records = [];
      const append = async () => {
        const record = `${records.length};`;
        const at = records.push(undefined) - 1;
        records[at] = { record, ...(await file.append(record)) };
      };
      await throughRestarts(cluster, client, () => Promise.all(Array.from({ length: 20 }, append)));
      const expected = records.sort((a, b) => a.position - b.position).map(({ record }) => record);
      t.equal(await client.readFile('data', 'utf8'), expected.join(''));
    },

    async 'streams go on'(t, cluster) {
      const client = await cluster.join('ann');
      async function* restarting(chunks) {
        let count = 0;
        for await (const chunk of chunks) {
          if (++count === 2) await cluster.restart();
          yield chunk;
        }
      }
      const thirds = [0, 1, 2].map((at) => DATA.subarray(at * 2 ** 20, (at + 1) * 2 ** 20));
      await pipeline(Readable.from(thirds), restarting, client.createWriteStream('first'));
      await pipeline(
        client.createReadStream('first'),
        restarting,
        client.createWriteStream('second'),
      );
      t.ok(readFileSync(`${cluster.root}/second`).equals(DATA));
    },

    async 'a held batch write is not lost, and events tell of the break'(t, cluster) {
      const { client, file } = await cluster.member('ann');
      const events = [];
      client.on('disconnect', ({ name }) => events.push([name, client.stats().connected]));
      client.on('reconnect', () => events.push(['reconnect', client.stats().connected]));
      await openBackChannel(client, file);
      const held = file.submitWrite(Buffer.from('held'), 0, LONG);
      await client.stat('/');
      await cluster.restart();
      await file.sync();
      t.same([await outcomes([held]), await client.readFile('data', 'utf8')], [[4], 'held']);
      await client.close();
      t.same(events, [
        ['DafsError', false],
        ['reconnect', true],
      ]);
    },
  },
);

await testEach(t, [{}], {
  async 'a listing goes on'(t, cluster) {
    const client = await cluster.join('ann');
    await client.mkdir('d');
    const names = Array.from({ length: 1500 }, (_, at) => `${at}`.padStart(200, '0'));
    for (const name of names) writeFileSync(`${cluster.root}/d/${name}`, '');
    const seen = [];
    for await (const { name } of await client.opendir('d'))
      if (seen.push(name) === 10) await cluster.restart();
    t.same(seen.sort().join(), names.join());
  },

  async 'open files are found again, wherever they have gone'(t, cluster) {
    const [ann, bob] = [await cluster.join('ann'), await cluster.join('bob')];
    await ann.mkdir('a/b', { recursive: true });
    const jailed = await cluster.join('cyd', { url: `${cluster.url}/a` });
    const files = {};
    for (const name of ['own', 'others', 'behind', 'a/b/deep', 'replaced', 'unlinked']) {
      await ann.writeFile(name, name);
      files[name] = await ann.open(name, 'r+');
    }
    files.nameless = await ann.openUnlinked('/');
    files.named = await ann.openUnlinked('/');
    await files.named.write('named', 0);
    await files.named.link('a/named');
    const directory = await ann.open('a/b');
    await ann.rename('own', 'a/own');
    await bob.rename('others', 'a/others');
    await bob.rename('a/b', 'a/c');
    await bob.unlink('unlinked');
    await cluster.stop();
    renameSync(`${cluster.root}/behind`, `${cluster.root}/a/behind`);
    rmSync(`${cluster.root}/replaced`);
    writeFileSync(`${cluster.root}/replaced`, 'another');
    await cluster.start();
    const found = [];
    for (const file of Object.values(files))
      found.push(await file.readFile('utf8').catch(({ code }) => code));
    t.same(found, ['own', 'others', 'behind', 'a/b/deep', 'ESTALE', 'ESTALE', 'ESTALE', 'named']);
    t.ok((await directory.stat()).isDirectory());
    t.equal(await jailed.readFile('/own', 'utf8'), 'own');
    await t.resolves(ann.close());
  },

  async 'the grace period holds up only what conflicts, until all are back'(t, cluster) {
    const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
    await (await cluster.member('gone')).client.close();
    const lock = await ann.file.lock(range(0, 10, { type: 'read' }));
    await ann.unplug();
    await cluster.restart();
    await until(() => cluster.server.stats().awaitedClients === 1);
    const conflicting = watch(bob.file.lock());
    const cyd = await cluster.member('cyd');
    await cyd.file.write('plain I/O');
    await cyd.file.append('an append');
    await (await cyd.file.lock({ type: 'read' })).release();
    await (await cyd.client.open('other', 'w')).lock();
    await cyd.client.rename('other', 'renamed');
    await cyd.client.unlink('renamed');
    await cyd.client.fence('data', { allow: ['ann', 'bob'] });
    t.equal(conflicting.outcome, 'pending');
    await ann.plugIn();
    t.same([await conflicting.settled, lock.signal.aborted], ['EAGAIN', false]);
    t.equal(cluster.server.stats().awaitedClients, 0);
  },

  async 'a call that waits for the grace period can be given up'(t, cluster) {
    const [ann, bob] = [await cluster.remoteMember('ann'), await cluster.member('bob')];
    await ann.file.lock();
    await ann.unplug();
    await cluster.restart();
    await until(() => cluster.server.stats().awaitedClients === 1);
    await t.rejects(bob.file.lock({ signal: AbortSignal.timeout(20) }), { name: 'AbortError' });
    await cluster.restart();
    await ann.plugIn();
    await bob.client.close();
    t.same(await locksOf(ann.client), ['ann write 0- held'], 'and the next restart waits too');
  },

  async 'a client that never comes back is waited for one lease'(t, cluster) {
    const ann = await cluster.remoteMember('ann');
    await ann.file.lock();
    await ann.unplug();
    await cluster.restart(SHORT_LEASE);
    await t.resolves((await cluster.member('bob')).file.lock());
    await cluster.restart();
    await cluster.graceEnded();
    t.equal(cluster.server.stats().locks, 1, 'and no more at the next restart');
  },

  async 'a server that comes back read-only'(t, cluster) {
    const { client, file } = await cluster.member('ann');
    await file.write('kept');
    await file.sync();
    const lock = await file.lock();
    await cluster.restart({ readOnly: true });
    t.match(await outcomeOf(file.write('more')), /EROFS|ESTALE|ELOCKLOST/);
    t.same([lock.signal.aborted, await client.readFile('data', 'utf8')], [true, 'kept']);
  },
});

await testEach(t, [{ store: 'memory' }], {
  async 'a memory store loses all, and says so'(t, cluster) {
    const ann = await cluster.remoteMember('ann');
    const [dirty, locked] = [
      await ann.client.open('dirty', 'w'),
      await ann.client.open('locked', 'w'),
    ];
    await dirty.write('unsynced');
    const lock = await locked.lock({ persistent: true });
    ann.proxy.links[0].mute('server');
    const append = outcomeOf(ann.file.append('in flight'));
    await until(() => ann.proxy.links[0].dropped > 0);
    await ann.unplug();
    await cluster.restart();
    await ann.plugIn();
    t.same([await append, lock.signal.reason?.code], ['EINDOUBT', 'ELOCKLOST']);
    await ann.client.writeFile('data', 'a new file');
    await t.rejects(ann.file.readFile(), { code: 'ESTALE' });
    await t.rejects(ann.file.write('x'), { code: 'ESTALE' });
    await t.rejects(dirty.close(), { code: 'EIO' });
    t.same(await ann.client.readdir('/'), ['data']);
    await t.resolves(ann.client.close());
  },
});
