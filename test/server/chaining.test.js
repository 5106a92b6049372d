// Chains of requests (draft section 4.3).
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';

import { until } from '../support/fixtures.js';
import { bitmapOf, Chain, flipBit, testServer } from '../support/raw-peer.js';

const { FORWARD, BACK, SAVE, HANDLE, STATE_ID } = Chain;
const BOTH = HANDLE | STATE_ID;
const CREATE = { create: 1, attributes: { mode: 0o600 } };
const statusesOf = (replies) => replies.map(({ status }) => status).join(' ');

for (const credits of [16, 2, 1]) {
  testServer(`steps inherit, with ${credits} credits`, async (t, { root, server, start }) => {
    mkdirSync(`${root}/d`);
    const client = await start({ credits, checksums: 1 });
    const replies = await client.chain(
      ['GET_ROOT_HANDLE', {}, SAVE],
      ['LOOKUP', { path: ['d'] }, HANDLE | SAVE],
      ['OPEN', client.opening('a', { ...CREATE, file: undefined }), HANDLE],
      ['WRITE_INLINE', { length: 5, data: 'hello' }, BOTH],
      ['COMMIT', {}, HANDLE], // has no state id, and must not lose the chain's
      ['WRITE_INLINE', { position: 4, length: 2, data: '!!' }, BOTH],
      ['CLOSE', {}, BOTH],
      ['GETATTR_INLINE', { wanted: bitmapOf('size') }, HANDLE],
    );
    t.equal(statusesOf(replies), 'OK OK OK OK OK OK OK OK');
    t.equal(replies[7].attributes.size, 6);
    t.equal(readFileSync(`${root}/d/a`, 'utf8'), 'hell!!');
    t.equal(server.stats().openFiles, 0);
  });
}

testServer('a step without the flag keeps its own handle', async (t, { root, start }) => {
  writeFileSync(`${root}/a`, 'abc');
  const client = await start();
  const describe = { file: client.root, wanted: bitmapOf('type') };
  const lookUp = ['LOOKUP', { file: client.root, path: ['a'] }];
  const [, inherited] = await client.chain(lookUp, ['GETATTR_INLINE', describe, HANDLE]);
  const [, own] = await client.chain(lookUp, ['GETATTR_INLINE', describe]);
  t.strictSame([inherited.attributes.type, own.attributes.type], [1, 2]);
});

testServer('a step waits for the one before it', async (t, { root, server, start }) => {
  writeFileSync(`${root}/a`, 'old');
  const client = await start();
  const open = await client.open('a');
  const release = client.link.holdReads();
  const expected = server.stats().requests + 2;
  const replies = client.chain(
    ['WRITE_DIRECT', { ...open, length: 3, buffers: [client.link.register(Buffer.from('new'))] }],
    ['READ_INLINE', { length: 3 }, BOTH],
  );
  await until(() => server.stats().requests === expected);
  const meanwhile = await client.ok('READ_INLINE', { ...open, length: 3 });
  t.equal(meanwhile.data.toString('utf8', 0, 3), 'old', 'other requests do not wait');
  release();
  t.equal((await replies)[1].data.toString('utf8', 0, 3), 'new');
});

for (const credits of [16, 1]) {
  testServer(`a failure breaks the rest, with ${credits} credits`, async (t, { root, start }) => {
    const client = await start({ credits });
    const replies = await client.chain(
      ['NULL'],
      ['LOOKUP', { file: client.root, path: ['missing'] }],
      ['OPEN', client.opening('a', CREATE)],
      ['NULL'],
    );
    t.equal(statusesOf(replies), 'OK NOENT CHAIN_BROKEN CHAIN_BROKEN');
    t.notOk(existsSync(`${root}/a`));
    t.equal(statusesOf(await client.chain(['NULL'], ['NULL'])), 'OK OK', 'the next starts afresh');
  });
}

testServer('a step that is refused unread also breaks the rest', async (t, { start }) => {
  const client = await start({ checksums: 1 });
  t.equal(statusesOf(await client.chain(['UNKNOWN'], ['NULL'])), 'NOTSUPP CHAIN_BROKEN');
  const damaged = await Promise.all([
    client.call('NULL', {}, { chainFlags: FORWARD, tamper: flipBit(24) }),
    client.call('NULL', {}, { chainFlags: BACK }),
  ]);
  t.equal(statusesOf(damaged), 'CHKSUM CHAIN_BROKEN');
});

testServer('nothing is inherited from an earlier chain', async (t, { root, start }) => {
  writeFileSync(`${root}/a`, 'abc');
  const client = await start();
  const [open] = await client.chain(['OPEN', client.opening('a')], ['NULL']);
  const read = (flags) => ['READ_INLINE', { ...open, length: 1 }, flags];
  t.equal(statusesOf(await client.chain(['NULL'], read(HANDLE))), 'OK NOFILEHANDLE');
  t.equal(statusesOf(await client.chain(['NULL'], read(STATE_ID))), 'OK BAD_STATEID');
});

testServer('a step with no room for what it inherits is invalid', async (t, { start }) => {
  const client = await start();
  const replies = await client.chain(['GET_ROOT_HANDLE'], ['LOOKUP', Buffer.alloc(8), HANDLE]);
  t.equal(statusesOf(replies), 'OK INVAL');
});

testServer('a change cannot follow a bulk fetch', async (t, { root, start }) => {
  writeFileSync(`${root}/a`, 'old');
  const client = await start();
  const replies = await client.chain(
    ['READ_INLINE', { ...(await client.open('a')), length: 3 }],
    ['NULL'],
    ['WRITE_INLINE', { length: 3, data: 'new' }, BOTH],
    ['NULL'],
  );
  t.equal(statusesOf(replies), 'OK OK CHAIN_FORM CHAIN_BROKEN');
  t.equal(readFileSync(`${root}/a`, 'utf8'), 'old');
});

testServer('flags that break the rules get CHAIN_FORM', async (t, { start }) => {
  const client = await start();
  const send = (chainFlags, name = 'NULL') => client.status(name, {}, { chainFlags });
  for (const flags of [BACK, SAVE, HANDLE, STATE_ID, 0x8000]) {
    t.equal(await send(flags), 'CHAIN_FORM', `flags ${flags} alone`);
  }
  t.strictSame([await send(FORWARD), await send(0), await send(0)], ['OK', 'CHAIN_FORM', 'OK']);
  t.equal(statusesOf(await client.chain(['DISCONNECT'], ['NULL'])), 'CHAIN_FORM CHAIN_BROKEN');
  t.equal(statusesOf(await client.chain(['NULL'], ['DISCONNECT'])), 'OK CHAIN_FORM');
  t.equal(await send(0), 'OK', 'neither DISCONNECT ran');
});

testServer('waiting steps do not run once the connection is lost', async (t, context) => {
  const { root, server, start } = context;
  writeFileSync(`${root}/a`, '');
  const client = await start();
  const open = await client.open('a');
  client.link.holdReads();
  const expected = server.stats().requests + 2;
  client.chain(
    ['WRITE_DIRECT', { ...open, length: 1, buffers: [client.link.register(Buffer.alloc(1))] }],
    ['OPEN', client.opening('b', CREATE)],
  );
  await until(() => server.stats().requests === expected);
  await client.link.close();
  await until(() => server.stats().credits === 0);
  t.equal(server.stats().openFiles, 1, 'only the open from before');
  t.notOk(existsSync(`${root}/b`));
});
