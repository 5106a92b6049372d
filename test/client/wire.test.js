// What the client puts on the wire. The raw server notes every rule of the header that it breaks.
import t from 'tap';

import { seededBytes, until } from '../support/fixtures.js';
import { BYTE_ORDERS, Chain, startRawServer } from '../support/raw-peer.js';

const MIB = 1024 * 1024;

async function start(t, settings, options) {
  const server = await startRawServer(t, { files: { a: '' }, ...settings });
  const client = await server.connect(options);
  return { server, client, file: await client.open('/a', 'r+') };
}

const transfersOf = (server) =>
  server.requests
    .filter(({ name }) => /^(READ|WRITE)_/.test(name))
    .map(({ name, input }) => `${name} ${input.length}`);

for (const byteOrder of BYTE_ORDERS) {
  for (const checksums of [false, true]) {
    t.test(`a whole session, ${byteOrder}-endian, checksums ${checksums}`, async (t) => {
      const { server, client, file } = await start(t, {}, { byteOrder, checksums });
      for (const length of [1, 13, 8000, 100_001]) {
        const data = seededBytes(length, length);
        await file.write(data, 0, length, 3);
        t.ok(server.files.get('a').subarray(3).equals(data), `${length} bytes written`);
        for (const buffer of [Buffer.alloc(length), client.allocate(length)]) {
          await file.read(buffer, 0, length, 3);
          t.ok(buffer.equals(data), `${length} bytes read`);
        }
      }
      t.equal((await file.stat()).size, 100_004);
      await file.sync();
      await file.close();
      await client.close();

      const [first] = server.requests;
      t.equal(first.message.toString('latin1', 0, 4), byteOrder === 'big' ? 'DAFS' : 'SFAD');
      t.hasStrict(first, { header: { stream: 0, sequence: 1 }, input: { checksums: +checksums } });
      t.hasStrict(server.requestsOf('COMMIT')[0].input, { position: 0, length: 0 });
      t.equal(String(server.requestsOf('CLOSE')[0].input.stateId), 'state-id');
      t.equal(server.requests.at(-1).name, 'DISCONNECT');
      t.strictSame(server.violations, []);
    });
  }

  t.test(`open flags and offsets, ${byteOrder}-endian`, async (t) => {
    const { server, client, file } = await start(t, {}, { byteOrder, clientId: 'caf\xe9' });
    t.equal(server.requests[0].input.clientName, 'caf\xc3\xa9', 'text is UTF-8');
    const cases = {
      r: { access: 1, create: 0 },
      'r+': { access: 3, create: 0 },
      w: { access: 2, create: 1, createMode: 0, attributes: { mode: 0o600, size: 0 } },
      'wx+': { access: 3, create: 1, createMode: 1, attributes: { mode: 0o600 } },
    };
    for (const [flags, expected] of Object.entries(cases)) {
      await client.open('/a', flags, 0o600);
      t.hasStrict(server.requestsOf('OPEN').at(-1).input, { path: ['a'], ...expected }, flags);
    }
    const owners = server.requestsOf('OPEN').map(({ input }) => input.owner);
    t.equal(new Set(owners).size, owners.length, 'each open has an owner of its own');

    await file.read(Buffer.alloc(1), 0, 1, 2 ** 40 + 7);
    t.equal(server.requestsOf('READ_INLINE')[0].input.position, 2 ** 40 + 7);
  });
}

t.test('inline data is padded as the server says, with zeros', async (t) => {
  for (const [inlineWriteHeaderBytes, padded, dataAt] of [
    [0, 0, 136],
    [136, 0, 136],
    [256, 1, 256],
    [203, 1, 203],
  ]) {
    const { server, file } = await start(t, { terms: { inlineWriteHeaderBytes } });
    await file.write(Buffer.alloc(4000, 0xff), 0, 4000, 0); // leaves old bytes behind
    await file.write('abc', 0);
    const { input, message } = server.requestsOf('WRITE_INLINE')[1];
    t.equal(input.padded, padded, `header size ${inlineWriteHeaderBytes}`);
    const expected = Buffer.alloc(Math.ceil((dataAt + 3) / 8) * 8);
    expected.write('abc', dataAt);
    t.strictSame(message.subarray(136), expected.subarray(136));
    t.strictSame(server.violations, []);
  }
});

t.test('what does not fit the agreed sizes goes direct, in pieces of 1 MiB', async (t) => {
  const terms = { maxRequestBytes: 1024, maxResponseBytes: 512, inlineWriteHeaderBytes: 192 };
  const { server, client, file } = await start(t, { terms });
  const data = seededBytes(MIB + 1000);
  for (const length of [832, 833, data.length]) await file.write(data, 0, length, 0);
  for (const length of [464, 465]) await file.read(Buffer.alloc(length), 0, length, 0);
  await file.read(client.allocate(1), 0, 1, 0);
  t.strictSame(transfersOf(server), [
    ...['WRITE_INLINE 832', 'WRITE_DIRECT 833', `WRITE_DIRECT ${MIB}`, 'WRITE_DIRECT 1000'],
    ...['READ_INLINE 464', 'READ_DIRECT 465', 'READ_DIRECT 1'],
  ]);
  t.ok(server.files.get('a').equals(data));
  await t.rejects(client.open('/x'.repeat(200)), { code: 'ENAMETOOLONG' });
  t.strictSame(server.violations, []);
});

for (const credits of [1, 2, 5, 40]) {
  t.test(`more requests than ${credits} credits wait their turn`, async (t) => {
    const content = seededBytes(60);
    const held = [];
    const READ_INLINE = (_, usual) => new Promise((resolve) => held.push(() => resolve(usual())));
    const settings = { credits, files: { a: content }, handlers: { READ_INLINE } };
    const { server, client, file } = await start(t, settings);
    const buffer = Buffer.alloc(content.length);
    const reads = Array.from(content, (_, at) => file.read(buffer, at, 1, at));

    let most = 0;
    for (let answered = 0; answered < reads.length;) {
      await until(() => held.length > 0 && server.requests.length === client.stats().requests);
      most = Math.max(most, held.length);
      answered += held.length;
      for (const answer of held.splice(0).reverse()) answer();
    }
    await Promise.all(reads);
    t.strictSame(buffer, content, 'replies in any order reach their own calls');
    t.equal(most, Math.max(credits - 1, 1), 'one credit is kept for NULL');
    const wishes = server.requests.map(({ header }) => header.desiredCredits);
    t.ok(Math.max(...wishes) >= reads.length, 'it asks for more');
    t.strictSame(server.violations, []);
  });
}

for (const credits of [1, 8]) {
  t.test(`nothing is sent in the middle of a chain, with ${credits} credits`, async (t) => {
    const LOOKUP = ({ input }) => ({ file: input.file, namesFound: 1 });
    const { server, client, file } = await start(t, { credits, handlers: { LOOKUP } });
    const both = () => [client.stat('/d'), file.read(Buffer.alloc(1), 0, 1, 0)];
    await Promise.all(Array.from({ length: 10 }, both).flat());
    const steps = server.requests.flatMap(({ name }, index) => {
      if (name !== 'LOOKUP') return [];
      const pair = server.requests.slice(index, index + 2);
      return pair.map(({ name, header }) => `${name} ${header.chainFlags}`).join();
    });
    const expected = `LOOKUP ${Chain.FORWARD},GETATTR_INLINE ${Chain.BACK | Chain.HANDLE}`;
    t.strictSame(steps, Array(10).fill(expected));
    t.strictSame(server.violations, []);
  });
}
