// Whatever arrives is answered, or its connection is closed. Other sessions notice nothing.
import { writeFileSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { seededBytes, until } from '../support/fixtures.js';
import { bitmapOf, Frame, frame, HELLO, PROCEDURES, testServer } from '../support/raw-peer.js';

/** Also checks that a bystander is still served, and that the server keeps nothing back. */
function testSurvival(name, body) {
  testServer(name, async (t, context) => {
    const { root, server, start } = context;
    writeFileSync(`${root}/a`, 'hello');
    const bystander = await start({ credits: 1 });
    const open = await bystander.open('a');
    const clients = [];
    const noting = (make) => async (argument) => clients[clients.push(await make(argument)) - 1];
    await body(t, { ...context, dial: noting(context.dial), start: noting(start) });
    t.equal(await bystander.status('READ_INLINE', { ...open, length: 1 }), 'OK', 'it lives on');
    await Promise.all(clients.map(({ link }) => link.close()));
    await until(() => server.stats().credits === 1);
    for (const client of clients) if (server.stats().openFiles > 1) await context.dismiss(client);
    t.equal(server.stats().openFiles, 1);
  });
}

/** Sound arguments of each procedure that has any. */
async function soundRequests(client) {
  const open = await client.open('a');
  const buffers = [client.link.register(Buffer.alloc(64))];
  const wanted = bitmapOf('size');
  const range = { ...open, length: 8, data: '8 bytes.', buffers };
  const inputs = {
    LOOKUP: { file: client.root, path: ['a'] },
    OPEN: client.opening('a', { owner: 'four', create: 1, attributes: { mode: 0o600 } }),
    GETATTR_INLINE: { ...open, wanted },
    GETATTR_DIRECT: { ...open, wanted, buffer: buffers[0] },
    READLINK_INLINE: open,
    READ_INLINE: range,
    READ_DIRECT: range,
    WRITE_INLINE: range,
    WRITE_DIRECT: range,
    COMMIT: open,
    LOCK: { ...range, type: 2 },
    LOCKT: { ...range, type: 2, owner: 'four' },
    LOCKU: { ...range, type: 2 },
    LIST_LOCKS: open,
    OPEN_DOWNGRADE: { ...open, access: 3 },
    RECALL_HANDLE: { ...open, path: ['four'] },
    GET_FENCING_LIST: open,
    CLOSE: await client.open('a', { owner: 'closer' }),
  };
  return Object.entries(inputs).map(([name, input]) => {
    return [name, PROCEDURES[name].arguments.encode(input, client.little)];
  });
}

testSurvival('a wrong greeting closes the connection', async (t, { dial }) => {
  const greetings = {
    'another protocol': Buffer.from('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n'),
    'no hello': Buffer.alloc(0),
    'another magic': frame(Frame.HELLO, { ...HELLO, key: 1 }),
    'another version': frame(Frame.HELLO, { ...HELLO, address: 2 }),
  };
  for (const [name, greeting] of Object.entries(greetings)) {
    t.equal((await (await dial(greeting)).connect()).status, 'CLOSED', name);
  }
});

testSurvival('a wrong frame closes the connection', async (t, { start }) => {
  const memory = { key: 1, address: 0, length: 8 };
  const frames = {
    'an unknown kind': frame(9),
    'a second hello': frame(Frame.HELLO, HELLO),
    'an empty message': frame(Frame.MESSAGE),
    'a message that is too long': frame(Frame.MESSAGE, { length: 8193 }),
    "a write to the server's memory": frame(Frame.WRITE, memory, Buffer.alloc(8)),
    "a read of the server's memory": frame(Frame.READ_REQUEST, memory),
    'data that was not asked for': frame(Frame.READ_RESPONSE, {}, Buffer.alloc(8)),
  };
  for (const [name, bytes] of Object.entries(frames)) {
    const client = await start();
    client.link.socket.write(bytes);
    t.equal(await client.status('NULL'), 'CLOSED', name);
  }
});

testSurvival('a message without a header closes the connection', async (t, { dial, start }) => {
  const cases = {
    'cut short': { tamper: (message) => message.subarray(0, 39) },
    'the magic of a response': { magic: 0x44414652 },
    'the other byte order': { magic: 0x53464144 },
  };
  for (const [name, options] of Object.entries(cases)) {
    t.equal(await (await start()).status('NULL', {}, options), 'CLOSED', name);
  }
  t.equal((await (await dial()).connect({}, { magic: 0 })).status, 'CLOSED', 'as the first');
});

testSurvival('a frame may arrive byte by byte, or never end', async (t, { start }) => {
  const client = await start();
  let bytes;
  client.link.send = (message) => (bytes = frame(Frame.MESSAGE, {}, message));
  const status = client.status('LOOKUP', { file: client.root, path: ['a'] });
  for (const byte of bytes) {
    client.link.socket.write(Buffer.of(byte));
    await nextTurn();
  }
  t.equal(await status, 'OK');
  client.link.socket.write(bytes.subarray(0, 50));
});

testSurvival('a wrong length is invalid', async (t, { start }) => {
  const client = await start();
  for (const length of [0, 39, 48, 0xffffffff]) {
    t.equal(await client.status('NULL', {}, { length }), 'INVAL', `${length}`);
  }
});

testSurvival('arguments that are cut short are invalid', async (t, { start }) => {
  const client = await start();
  for (const [name, bytes] of await soundRequests(client)) {
    const statuses = new Set();
    for (let kept = 0; kept < bytes.length; kept += 8) {
      statuses.add(await client.status(name, bytes.subarray(0, kept)));
    }
    t.strictSame([...statuses], ['INVAL'], name);
  }
});

testSurvival('references and counts cannot reach beyond the message', async (t, { start }) => {
  const client = await start();
  const sound = Object.fromEntries(await soundRequests(client));
  const places = [
    ['LOOKUP', 64, 72, 80], // the path, its count, and the length of its name
    ['OPEN', 72, 104, 116],
    ['READ_DIRECT', 88, 96],
    ['WRITE_DIRECT', 96, 104],
  ];
  for (const [name, ...offsets] of places) {
    for (const at of offsets) {
      const bytes = Buffer.from(sound[name]).fill(0xff, at, at + 4);
      t.equal(await client.status(name, bytes), 'INVAL', `${name} at ${at}`);
    }
  }
});

testSurvival('randomly changed arguments are answered without a fault', async (t, { start }) => {
  const client = await start();
  const statuses = new Set();
  // A changed direct buffer would name memory that the raw client does not have.
  const requests = (await soundRequests(client)).filter(([name]) => !name.endsWith('DIRECT'));
  for (const [name, sound] of requests) {
    for (let round = 0; round < 100; round++) {
      const [first, second, ...values] = seededBytes(4, name + round);
      const bytes = Buffer.from(sound);
      bytes[first % bytes.length] = values[0];
      bytes[bytes.length - 1 - (second % 32)] = values[1];
      statuses.add(await client.status(name, bytes));
    }
  }
  t.notOk(statuses.has('SERVERFAULT') || statuses.has('CLOSED'), [...statuses].join(' '));
  t.ok(statuses.has('OK') && statuses.has('INVAL'), 'some get as far as the procedure');
});
