// Making a session, and what it then holds to (draft sections 3.1, 3.2.5 and 6.2).
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';

import { seededBytes, until } from '../support/fixtures.js';
import { Auth, bitmapOf, fletcher, flipBit, testServer } from '../support/raw-peer.js';

const CONNECT_ONLY = { procedure: 'CLIENT_CONNECT' };

testServer('zeros ask for the defaults', async (t, { dial }) => {
  const reply = await (await dial()).connect();
  t.hasStrict(reply, {
    status: 'OK',
    checksums: 0,
    maxRequestBytes: 8192,
    maxResponseBytes: 8192,
    credits: 16,
    inlineWriteHeaderBytes: 192,
    header: { version: 1, targetCredits: 16, conditions: 0, reserved: 0 },
  });
});

testServer('what is asked for is brought within bounds', async (t, { dial }) => {
  const cases = [
    ['maxRequestBytes', [1, 512], [1001, 1000], [4096, 4096], [0xffffffff, 8192]],
    ['maxResponseBytes', [1, 512], [1001, 1000], [4096, 4096], [0xffffffff, 8192]],
    ['inlineWriteHeaderBytes', [1, 136], [201, 208], [1024, 1024], [0xffffffff, 4096]],
    ['credits', [1, 1], [100, 100], [0xffffffff, 128]],
  ];
  for (const [term, ...pairs] of cases) {
    for (const [asked, granted] of pairs) {
      const reply = await (await dial()).connect({ [term]: asked });
      t.equal(reply[term], granted, `${term} ${asked}`);
    }
  }
  const small = await (await dial()).connect({ maxRequestBytes: 520, inlineWriteHeaderBytes: 512 });
  t.equal(small.inlineWriteHeaderBytes, 256, 'padding takes at most half of a request');
});

testServer('the agreed sizes hold', async (t, { start }) => {
  const client = await start({ maxRequestBytes: 512 });
  t.equal(await client.status('NULL', Buffer.alloc(512 - 40)), 'OK');
  t.equal(await client.status('NULL', Buffer.alloc(520 - 40)), 'INVAL');
});

testServer('a client id goes with a name and a verifier', async (t, { dial }) => {
  const connect = async (clientName, clientVerifier) =>
    (await dial()).connect({ clientName, clientVerifier });
  const first = await connect('one', 'boot0001');
  const again = await connect('one', 'boot0001');
  t.strictSame(again.clientId, first.clientId);
  t.strictNotSame(again.sessionId, first.sessionId);
  t.strictNotSame((await connect('two', 'boot0001')).clientId, first.clientId);
  t.strictNotSame((await connect('one', 'boot0002')).clientId, first.clientId);
});

testServer('connecting and authenticating come first, and once', async (t, { dial, server }) => {
  const client = await dial();
  t.equal(await client.status('GET_ROOT_HANDLE'), 'ILLEGAL_STATE');
  t.equal(await client.status('CLIENT_AUTH'), 'ILLEGAL_STATE');

  t.equal((await client.connect({}, CONNECT_ONLY)).status, 'OK');
  t.equal(await client.status('GET_ROOT_HANDLE'), 'NOT_AUTHENTICATED');
  t.equal(await client.status('NULL'), 'NOT_AUTHENTICATED');
  t.equal((await client.connect({}, CONNECT_ONLY)).status, 'ILLEGAL_STATE');
  t.equal(server.stats().sessions, 0);

  const authenticated = await client.call('CLIENT_AUTH', { auth: Auth.DEFAULT });
  t.hasStrict(authenticated, { status: 'OK', auth: Auth.DEFAULT });
  t.equal(await client.status('GET_ROOT_HANDLE'), 'OK');
  t.equal(await client.status('CLIENT_AUTH', { auth: Auth.NONE }), 'ILLEGAL_STATE');
  t.equal((await client.connect()).status, 'ILLEGAL_STATE');
  t.equal(server.stats().sessions, 1);
});

testServer('a refused connect leaves room for another', async (t, { dial }) => {
  const client = await dial();
  t.equal((await client.connect({ auth: 77 })).status, 'INVAL');
  t.equal((await client.connect({ clientName: 4000 })).status, 'INVAL');
  t.equal((await client.connect()).status, 'OK');
});

testServer('another version is told the next lower one', async (t, { dial }) => {
  const client = await dial();
  const refusal = (version) => ({ status: 'ILLEGAL_PROT', header: { version } });
  t.hasStrict(await client.connect({}, { version: 2 }), refusal(1));
  t.hasStrict(await client.connect({}, { version: 0 }), refusal(0));
  t.equal((await client.connect()).status, 'OK');
  t.hasStrict(await client.call('NULL', {}, { version: 2 }), refusal(1));
});

testServer('unknown procedures and credentials are refused', async (t, { start }) => {
  const client = await start();
  t.equal(await client.status('UNKNOWN'), 'NOTSUPP');
  t.equal(await client.status('GET_ROOT_HANDLE', {}, { credential: 7 }), 'NO_CREDS');
  t.equal(await client.status('NULL'), 'OK');
});

testServer('DISCONNECT closes files, and a lost connection does not', async (t, context) => {
  const { root, server, start, dismiss } = context;
  writeFileSync(`${root}/a`, '');
  const [polite, abrupt] = [await start(), await start()];
  await polite.open('a');
  const open = await abrupt.open('a');
  t.equal(server.stats().openFiles, 2);
  await polite.ok('DISCONNECT');
  t.equal(server.stats().openFiles, 1);
  t.equal(await polite.status('NULL'), 'ILLEGAL_STATE');
  t.equal((await polite.connect()).status, 'ILLEGAL_STATE');
  await abrupt.link.close();
  await until(() => server.stats().sessions === 0);
  const back = await start({ clientName: abrupt.clientName });
  t.equal(await back.status('READ_INLINE', open), 'OK');
  await dismiss(abrupt);
  t.equal(server.stats().openFiles, 0);
});

// The raw client checks that each reply has the right checksum, or zero where none is due.
testServer('checksums start after the connect exchange', async (t, { dial }) => {
  const client = await dial();
  t.equal((await client.connect({ checksums: 1 }, CONNECT_ONLY)).checksums, 1);
  const withoutSum = { tamper: (message) => message.fill(0, 24, 28) };
  t.equal(await client.status('CLIENT_AUTH', {}, withoutSum), 'CHKSUM');
  t.equal(await client.status('CLIENT_AUTH'), 'OK');
});

testServer('a damaged message is not carried out', async (t, { root, start }) => {
  writeFileSync(`${root}/a`, 'old');
  const client = await start({ checksums: 1 });
  const write = { ...(await client.open('a')), length: 3, data: 'new' };
  const places = { checksum: 25, procedure: 32, offset: 40 + 72, data: 40 + 96, padding: 40 + 103 };
  for (const [name, at] of Object.entries(places)) {
    t.equal(await client.status('WRITE_INLINE', write, { tamper: flipBit(at) }), 'CHKSUM', name);
  }
  t.equal(readFileSync(`${root}/a`, 'utf8'), 'old');
  await client.ok('WRITE_INLINE', write);
  t.equal(readFileSync(`${root}/a`, 'utf8'), 'new');
});

testServer('direct data has a checksum of its own', async (t, { root, start }) => {
  writeFileSync(`${root}/a`, '');
  const client = await start({ checksums: 1 });
  const { link, little } = client;
  const open = await client.open('a');
  const data = seededBytes(200_001);
  const checksum = fletcher(data, little);
  // An odd first part, so that a word of the sum spans two buffers.
  const split = (bytes) => [link.register(bytes.subarray(0, 7)), link.register(bytes.subarray(7))];
  const write = (bytes) =>
    client.status('WRITE_DIRECT', {
      ...open,
      length: data.length,
      checksum,
      buffers: split(bytes),
    });

  t.equal(await write(flipBit(200_000)(Buffer.from(data))), 'CHKSUM');
  t.equal(readFileSync(`${root}/a`).length, 0, 'damaged data is not written');
  t.equal(await write(data), 'OK');
  t.ok(readFileSync(`${root}/a`).equals(data));

  const buffers = split(Buffer.alloc(300_000));
  const read = await client.ok('READ_DIRECT', { ...open, length: 300_000, buffers });
  t.strictSame(read.checksum, checksum, 'a short read sums what was read');

  const block = Buffer.alloc(100, 0xff);
  const wanted = bitmapOf('size');
  const described = await client.ok('GETATTR_DIRECT', {
    ...open,
    wanted,
    buffer: link.register(block),
  });
  t.strictSame(described.checksum, fletcher(block.subarray(0, 24), little));

  const length = 1024 * 1024 + 1;
  const tooBig = { ...open, length, buffers: [link.register(Buffer.alloc(length))] };
  t.equal(await client.status('WRITE_DIRECT', tooBig), 'WRITE_TOOBIG', 'a part cannot be checked');
});

testServer('a transport token works once, while its connection lasts', async (t, context) => {
  const { dial, server } = context;
  const claim = async (token) => (await dial()).call('CLAIM_TRANSPORT', { token });
  const first = await dial();
  const { token, proof } = await first.ok('GET_TRANSPORTS');
  t.equal((await claim(flipBit(0)(Buffer.from(token)))).status, 'NOT_AUTHORIZED');
  const derived = createHash('sha256').update(proof).digest().subarray(0, 16);
  t.hasStrict(
    await claim(token),
    { status: 'OK', proof: derived },
    'only shm gets the proof itself',
  );
  t.equal((await claim(token)).status, 'NOT_AUTHORIZED');
  await first.start();
  t.equal(await first.status('GET_TRANSPORTS'), 'ILLEGAL_STATE');

  const leaving = await dial();
  const offer = await leaving.ok('GET_TRANSPORTS');
  const { credits } = server.stats();
  await leaving.link.close();
  await until(() => server.stats().credits < credits);
  t.equal((await claim(offer.token)).status, 'NOT_AUTHORIZED');
});
