// Reading, writing and committing (draft section 6.5).
import { mkdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';

import { seededBytes, until } from '../support/fixtures.js';
import { Access, flipBit, testServer } from '../support/raw-peer.js';

const MIB = 1024 * 1024;
const Stability = { UNSTABLE: 0, DATA_SYNC: 1, FILE_SYNC: 2 };
const TRANSFERS = ['READ_INLINE', 'READ_DIRECT', 'WRITE_INLINE', 'WRITE_DIRECT'];

/** A session that has the file 'a' open. `send` makes a request on that file. */
async function withFile({ root, start }, content, terms) {
  const path = `${root}/a`;
  writeFileSync(path, content);
  const client = await start(terms);
  const open = await client.open('a');
  const register = (...parts) => parts.map((part) => client.link.register(part));
  return {
    client,
    open,
    path,
    register,
    send: (name, input) => client.call(name, { ...open, ...input }),
    /** Arguments that suit all four transfers. */
    oneByte: { length: 1, data: 'x', buffers: register(Buffer.from('x')) },
  };
}

testServer('reads stop at the end of the file, and say so', async (t, context) => {
  const { send, register } = await withFile(context, '0123456789');
  const cases = [
    [0, 4, '0123', 0],
    [3, 0, '', 0],
    [6, 4, '6789', 1],
    [7, 20, '789', 1],
    [10, 4, '', 1],
    [2 ** 40, 4, '', 1],
  ];
  for (const [position, length, text, endOfFile] of cases) {
    const expected = { status: 'OK', length: text.length, endOfFile };
    const inline = await send('READ_INLINE', { position, length });
    t.hasStrict(inline, expected, `inline, ${length} at ${position}`);
    t.equal(String(inline.data), text.padEnd(Math.ceil(text.length / 8) * 8, '\0'));

    const bytes = Buffer.alloc(24, '-');
    const direct = await send('READ_DIRECT', { position, length, buffers: register(bytes) });
    t.hasStrict(direct, expected, `direct, ${length} at ${position}`);
    t.equal(String(bytes), text.padEnd(24, '-'));
  }
});

testServer('an inline read is cut to the response size', async (t, context) => {
  const content = seededBytes(2000);
  const { send } = await withFile(context, content, { maxResponseBytes: 1024 });
  const reply = await send('READ_INLINE', { length: 0xffffffff });
  t.hasStrict(reply, { length: 976, endOfFile: 0 });
  t.ok(reply.data.equals(content.subarray(0, 976)));
});

testServer('a direct transfer is cut to 1 MiB', async (t, context) => {
  const content = seededBytes(MIB + 100);
  const { send, register, path } = await withFile(context, '');
  const expected = content.subarray(0, MIB);
  const { length } = content;
  t.equal((await send('WRITE_DIRECT', { length, buffers: register(content) })).length, MIB);
  t.ok(readFileSync(path).equals(expected));

  writeFileSync(path, content);
  const bytes = Buffer.alloc(length);
  const reply = await send('READ_DIRECT', { length, buffers: register(bytes) });
  t.hasStrict(reply, { length: MIB, endOfFile: 0 });
  t.ok(bytes.equals(Buffer.concat([expected], length)));
});

testServer('buffer lists are used in order', async (t, context) => {
  const { send, register, path } = await withFile(context, '');
  const lists = { uneven: [1, 0, 4097, 3, 200_000], long: Array(500).fill(3) };
  for (const [name, sizes] of Object.entries(lists)) {
    const parts = sizes.map((size, index) => seededBytes(size, index));
    const length = Buffer.concat(parts).length - 2; // the last buffer is not used up
    const expected = Buffer.concat(parts).subarray(0, length);
    writeFileSync(path, '');
    const written = await send('WRITE_DIRECT', { length, buffers: register(...parts) });
    t.equal(written.length, length, name);
    t.ok(readFileSync(path).equals(expected));

    const targets = sizes.toReversed().map((size) => Buffer.alloc(size));
    const read = await send('READ_DIRECT', { length, buffers: register(...targets) });
    t.equal(read.length, length);
    t.ok(Buffer.concat(targets).equals(Buffer.concat([expected], length + 2)));
  }
});

testServer('buffers must cover the count', async (t, context) => {
  const { send, register, path } = await withFile(context, 'old');
  for (const name of ['READ_DIRECT', 'WRITE_DIRECT']) {
    const status = async (input) => (await send(name, input)).status;
    t.equal(await status({ length: 3, buffers: register(Buffer.alloc(2)) }), 'INVAL');
    t.equal(await status({ length: 3, buffers: [] }), 'INVAL');
    t.equal(await status({ length: 3, buffers: 4000 }), 'INVAL', 'a list outside the message');
    t.equal(await status({ length: 3, buffers: [{ address: 2n ** 63n, length: 3 }] }), 'INVAL');
    t.hasStrict(await send(name, { length: 0, buffers: [] }), { status: 'OK', length: 0 });
  }
  t.equal(readFileSync(path, 'utf8'), 'old');
});

testServer('inline data follows the arguments, or the padding', async (t, context) => {
  const terms = { maxRequestBytes: 1024, inlineWriteHeaderBytes: 256 };
  const { send, path } = await withFile(context, '', terms);
  const write = (position, padded, length, data) =>
    send('WRITE_INLINE', { position, padded, length, data });
  const padding = '#'.repeat(256 - 40 - 96);
  t.equal((await write(0, 0, 5, 'plain###')).length, 5);
  t.equal((await write(5, 1, 6, `${padding}padded`)).length, 6);
  t.hasStrict(await write(99, 0, 0, ''), { status: 'OK', length: 0 });
  t.equal((await write(0, 0, 9, '8 bytes.')).status, 'INVAL');
  t.equal((await write(0, 1, 8, '8 bytes.')).status, 'INVAL');
  t.equal((await write(0, 0, 0xffffffff, '')).status, 'INVAL');
  t.equal(readFileSync(path, 'utf8'), 'plainpadded');
  t.equal((await write(0, 0, 888, 'x'.repeat(888))).length, 888, 'a full request');
});

testServer('offsets have 53 bits', async (t, context) => {
  const { send, path, oneByte } = await withFile(context, '');
  const position = 2 ** 32 + 5;
  await send('WRITE_INLINE', { position, length: 3, data: 'far' });
  t.equal(statSync(path).size, position + 3);
  t.equal((await send('READ_INLINE', { position, length: 3 })).data.toString('utf8', 0, 3), 'far');
  for (const name of TRANSFERS) {
    t.equal((await send(name, { ...oneByte, position: 2n ** 53n })).status, 'INVAL', name);
  }
});

testServer('a write is as stable as was asked, under one verifier', async (t, context) => {
  const { send, oneByte, open } = await withFile(context, '');
  const { verifier } = await send('COMMIT');
  const { UNSTABLE, DATA_SYNC, FILE_SYNC } = Stability;
  const given = { [UNSTABLE]: UNSTABLE, [DATA_SYNC]: FILE_SYNC, [FILE_SYNC]: FILE_SYNC };
  for (const name of ['WRITE_INLINE', 'WRITE_DIRECT']) {
    for (const stability of Object.values(Stability)) {
      const expected = { status: 'OK', length: 1, stability: given[stability], verifier };
      t.hasStrict(await send(name, { ...oneByte, stability }), expected, `${name} ${stability}`);
    }
    t.equal((await send(name, { ...oneByte, stability: 3 })).status, 'INVAL');
  }
  await send('CLOSE');
  const other = await context.start();
  t.hasStrict(await other.call('COMMIT', open), { status: 'OK', verifier }, 'COMMIT needs no open');
});

testServer('COMMIT treats the root as it does any directory', async (t, { root, start }) => {
  mkdirSync(`${root}/d`);
  const client = await start();
  const commit = (file) => client.status('COMMIT', { file });
  t.equal(await commit(client.root), await commit(await client.lookUp('d')));
});

testServer('a state id is good for its own file, access and client', async (t, context) => {
  const { client, open, path, oneByte } = await withFile(context, 'old');
  writeFileSync(`${context.root}/b`, 'old');
  const closed = await client.open('a', { owner: 'closed' });
  await client.ok('CLOSE', closed);
  const b = await client.open('b');
  const cases = {
    'a changed first byte': { ...open, stateId: flipBit(0)(Buffer.from(open.stateId)) },
    'a changed last byte': { ...open, stateId: flipBit(7)(Buffer.from(open.stateId)) },
    'all ones': { ...open, stateId: Buffer.alloc(8, 0xff) },
    'that of another file': { ...open, stateId: b.stateId },
    'a closed one': closed,
    'a changed handle': { ...open, file: flipBit(63)(Buffer.from(open.file)) },
  };
  const stranger = await context.start();
  for (const name of [...TRANSFERS, 'CLOSE']) {
    for (const [label, names] of Object.entries(cases)) {
      t.equal(
        await client.status(name, { ...names, ...oneByte }),
        'BAD_STATEID',
        `${name}: ${label}`,
      );
    }
    t.equal(await stranger.status(name, { ...open, ...oneByte }), 'BAD_STATEID');
  }
  for (const name of TRANSFERS) {
    const access = name.startsWith('READ') ? Access.WRITE : Access.READ;
    const oneWay = await client.open('a', { owner: name, access });
    t.equal(await client.status(name, { ...oneWay, ...oneByte }), 'BAD_STATEID', `${name}: access`);
  }
  t.equal(readFileSync(path, 'utf8'), 'old');
});

testServer('CLOSE waits for a write in progress', async (t, context) => {
  const { client, send, path, oneByte } = await withFile(context, '');
  const release = client.link.holdReads();
  const expected = context.server.stats().requests + 2;
  const order = [];
  const replies = ['WRITE_DIRECT', 'CLOSE'].map(async (name) => {
    const { status } = await send(name, oneByte);
    order.push(`${name} ${status}`);
  });
  await until(() => context.server.stats().requests === expected);
  release();
  await Promise.all(replies);
  t.strictSame(order, ['WRITE_DIRECT OK', 'CLOSE OK']);
  t.equal(readFileSync(path, 'utf8'), 'x');
});
