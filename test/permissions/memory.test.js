// No peer reaches memory that was not offered, or sees what a buffer held before. The providers'
// own rules for keys and ranges are in test/transport/contract.test.js.
import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { startClient, startServer } from '../support/fixtures.js';
import { bitmapOf, Files, Frame, frame, startRawServer, Type } from '../support/raw-peer.js';
import { allOf, requestsIn, requestsOn } from './requests.js';
import { codeOf, startSite, STORES } from './users.js';

const MIB = 2 ** 20;
const UNTOUCHED = 0x2e;

/** Sends `byte` through the server's staging buffers, its output and its scratch space. */
async function spreadSecret({ clients, raw }, byte) {
  const secret = Buffer.alloc(MIB, byte);
  for (const client of clients) {
    await client.writeFile('secret', secret, { mode: 0o600 });
    await client.readFile('secret');
  }
  const target = String.fromCharCode(byte).repeat(4000);
  const link = await new Files(raw).create('link', Type.SYMLINK, { target });
  await raw.ok('READLINK_DIRECT', { file: link, buffer: raw.link.register(Buffer.alloc(4096)) });
  await raw.ok('REMOVE', { file: raw.root, name: 'link' });
}

for (const [store, newExport] of Object.entries(STORES)) {
  await t.test(`on ${store}`, async (t) => {
    const { join, joinRaw } = await startSite(t, newExport(t));
    // With checksums, data is staged on shm too.
    const kinds = ['shm', 'tcp'].flatMap((transport) =>
      [false, true].map((checksums) => ({ transport, checksums })),
    );
    const alice = {
      clients: await Promise.all(kinds.map((options) => join('alice', options))),
      raw: await joinRaw('alice'),
    };

    for (const options of kinds) {
      await t.test(`a short read brings nothing more: ${JSON.stringify(options)}`, async (t) => {
        const bob = await join('bob', options);
        const file = await bob.open('short', 'w+');
        const [size, last] = [300_000, Buffer.from('end')];
        await file.write(last, 0, 3, size - 3);
        const content = Buffer.concat([Buffer.alloc(size - 3), last]);
        await spreadSecret(alice, 0xa5);
        for (const buffer of [Buffer.alloc(MIB), bob.allocate(MIB)]) {
          for (const [position, length] of [
            [0, MIB],
            [size - 2, MIB],
            [size + 1, MIB],
            [size - 2, 100],
          ]) {
            const expected = Buffer.alloc(MIB, UNTOUCHED);
            const count = content.subarray(position).copy(expected);
            const { bytesRead } = await file.read(buffer.fill(UNTOUCHED), 0, length, position);
            t.ok(bytesRead === count && buffer.equals(expected), `${length} bytes at ${position}`);
          }
        }
      });
    }

    await t.test('no byte of a reply depends on what has passed before', async (t) => {
      const bob = await joinRaw('bob');
      const files = new Files(bob);
      const directory = await files.makeDirectory('own');
      const link = await files.create('own link', Type.SYMLINK, { target: 'odd' });
      const secret = await alice.raw.lookUp('secret');
      let received = [];
      bob.link.socket.on('data', (data) => received.push(data));

      /** All that Bob receives for each request, each time after Alice has read her secret. */
      async function repliesAfter(byte) {
        const file = await files.write('a', 'odd', directory);
        await bob.ok('SETATTR_INLINE', { file, attributes: { size: 3 } });
        const other = { directory, name: 'b', file: await files.write('b', '', directory) };
        const buffer = bob.link.register(Buffer.alloc(4096));
        const everything = {
          file,
          wanted: bitmapOf(
            'hasNamedAttributes',
            'type',
            'size',
            'modifyTime',
            'owner',
            'acl',
            'archive',
          ),
        };
        const requests = [
          ['READ_INLINE', { file, length: 4096 }],
          ['READ_INLINE', { file, position: 9, length: 4096 }],
          ['READ_DIRECT', { file, length: 4096, buffers: [buffer] }],
          ['READ_DIRECT', { file: secret, length: 4096, buffers: [buffer] }],
          ['READLINK_INLINE', { file: link }],
          ['READLINK_DIRECT', { file: link, buffer }],
          ['GETATTR_INLINE', everything],
          ['GETATTR_DIRECT', { ...everything, buffer }],
          ['GET_FSATTR', { file, wanted: 2n ** 34n - 1n }],
          ['LOOKUP', { file: directory, path: ['absent'] }],
          ['OPEN', bob.opening('secret')],
          ['GET_TRANSPORTS'],
          ['RECLAIM_COMPLETE'],
          ...Object.values(allOf(requestsOn(bob, file))),
          ...Object.values(allOf(requestsIn(bob, directory, 'a', other))),
        ];
        await spreadSecret({ ...alice, clients: alice.clients.slice(-1) }, byte);
        const replies = [];
        for (const [name, input] of requests) {
          await alice.raw.ok('READ_INLINE', { file: secret, length: 8000 });
          received = [];
          await bob.call(name, input);
          replies.push({ name, bytes: Buffer.concat(received) });
        }
        return replies;
      }

      // Handles and times hold any byte by chance, but not these four in turn.
      const bytes = [0xa5, 0x5a, 0xc3, 0x3c];
      const rounds = [];
      for (const byte of bytes) rounds.push(await repliesAfter(byte));
      const leaks = rounds[0].flatMap(({ name, bytes: first }, index) => {
        const follows = (at) =>
          bytes.every((byte, round) => rounds[round][index].bytes[at] === byte);
        return [...first.keys()].filter(follows).map((at) => `${name} at ${at}`);
      });
      t.strictSame(leaks, []);
    });

    await t.test('a write stores nothing that its client did not send', async (t) => {
      const [bob, file] = [await joinRaw('bob'), await (await join('bob')).open('victim', 'w+')];
      const open = await bob.open('victim');
      await spreadSecret(alice, 0xa5);
      t.equal(await bob.status('WRITE_INLINE', { ...open, length: 4000, data: 'short' }), 'INVAL');
      bob.link.holdReads();
      const buffers = [bob.link.register(Buffer.alloc(MIB))];
      bob.link.socket.once('data', () =>
        bob.link.socket.write(frame(Frame.READ_RESPONSE, {}, Buffer.from('short'))),
      );
      t.equal(await bob.status('WRITE_DIRECT', { ...open, length: MIB, buffers }), 'CLOSED');
      t.equal((await file.stat()).size, 0);
    });
  });
}

await t.test("a client cannot name the server's memory", async (t) => {
  const { joinRaw } = await startSite(t, { memory: true });
  for (const key of [0, 1]) {
    for (const kind of [Frame.READ_REQUEST, Frame.WRITE]) {
      const { link } = await joinRaw('root');
      let received = 0;
      link.socket.on('data', ({ length }) => (received += length));
      const payload = kind === Frame.WRITE ? [Buffer.alloc(8)] : [];
      link.socket.write(frame(kind, { key, length: 8 }, ...payload));
      await link.closed;
      t.equal(received, 0);
    }
  }
});

await t.test(
  "a server finds nothing of the process's other data in a client's staging",
  async (t) => {
    const { url } = await startServer(t, { memory: true });
    const secret = Buffer.alloc(MIB, 0xa5);
    for (const transport of TRANSPORTS) {
      const earlier = await startClient(t, url, { transport });
      await earlier.writeFile('secret', secret);
      await earlier.close();
    }
    let seen;
    const handlers = {
      async WRITE_DIRECT({ session: { link }, input }, usual) {
        const [{ key }] = input.buffers;
        seen = await link.readRemote({ key, address: 0, length: MIB });
        link.readRemote({ key, address: MIB, length: 1 }).then(() => (seen = undefined));
        await link.closed;
        return usual({ buffers: [] });
      },
    };
    const server = await startRawServer(t, { handlers });
    const file = await (await server.connect()).open('file', 'w');
    const data = secret.fill(1, 100_000, 200_000).subarray(100_000, 200_000);
    t.not(await codeOf(file.write(data)), 'ok', 'a read beyond it ends the connection');
    t.strictSame(new Set(seen), new Set([0, 1]));
  },
);
