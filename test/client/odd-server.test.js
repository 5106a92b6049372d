// Against a server that is unusual or wrong, the client copes or gives a clear error.
import { once } from 'node:events';

import t from 'tap';

import { seededBytes, until } from '../support/fixtures.js';
import { flipBit, Frame, frame, HELLO, startRawServer } from '../support/raw-peer.js';

const CONTENT = seededBytes(20_000);
const INLINE = 100;
const DIRECT = CONTENT.length;
const never = () => new Promise(() => {});
/** A handler that gives the usual answer, with these changes. */
const changed = (changes) => async (_, usual) => ({ ...(await usual()), ...changes });

async function start(t, settings, options) {
  const server = await startRawServer(t, { files: { a: CONTENT }, ...settings });
  const client = await server.connect(options);
  const file = await client.open('/a', 'r+');
  const read = (length = INLINE) => file.read(Buffer.alloc(length), 0, length, 0);
  const write = (length = INLINE) => file.write(CONTENT, 0, length, 0);
  return { server, client, file, read, write };
}

t.test('connecting fails with the reason, and leaves no connection', async (t) => {
  const answer = (handler) => ({ handlers: { CLIENT_CONNECT_AUTH: handler } });
  const version = (number) =>
    answer(() => ({ status: 'ILLEGAL_PROT', header: { version: number } }));
  const hello = (changes) => ({ greeting: frame(Frame.HELLO, { ...HELLO, ...changes }) });
  const cases = [
    [version(0), 'EPROTONOSUPPORT', /offers no older version/],
    [version(7), 'EPROTONOSUPPORT', /offers version 7/],
    [hello({ address: 2 }), 'EPROTONOSUPPORT', /version 2 of the TCP framing/],
    [{ greeting: Buffer.from('SSH-2.0-OpenSSH_9.2\r\n') }, 'EPROTO', /does not speak DAFS/],
    [{ terms: { maxRequestBytes: 0 } }, 'EPROTO', /message sizes/],
    [{ terms: { maxResponseBytes: 48 } }, 'EPROTO', /message sizes/],
    [{ terms: { maxResponseBytes: 65536 } }, 'EPROTO', /message sizes/],
    [{ terms: { checksums: 0 } }, 'EPROTO', /refused to use checksums/, { checksums: true }],
    [{ terms: { auth: 9 } }, 'EPROTO', /bad reply/],
    [answer(() => ({ status: 'NOT_AUTHORIZED' })), 'EAUTH', /does not admit/],
    [answer(() => ({ status: 'RESOURCE' })), 'ENOBUFS', /no room/],
    [answer(changed({ body: Buffer.alloc(16) })), 'EPROTO', /bad reply/],
    [answer(never), 'ETIMEDOUT', /has not answered/, { connectTimeoutMs: 200 }],
  ];
  for (const [settings, code, message, options] of cases) {
    const server = await startRawServer(t, settings);
    await t.rejects(server.connect(options), { code, message, syscall: 'connect' }, message.source);
    await Promise.all(server.sessions.map(({ link }) => link.closed));
  }
});

t.test('a lease is guessed only for a server that cannot tell it', async (t) => {
  const startWith = (status) =>
    startRawServer(t, {
      terms: { responseCache: 1 },
      handlers: { RECLAIM_COMPLETE: () => ({ status }) },
    });
  await t.resolves((await startWith('NOTSUPP')).connect());
  await t.rejects((await startWith('IO')).connect(), { code: 'EIO', syscall: 'connect' });
});

t.test('no call is sent again until the server has ended the earlier session', async (t) => {
  const seen = [];
  const DISCARD_RESPONSES = () => {
    seen.push('discard');
    return { status: seen.length < 3 ? 'IO' : 'OK' };
  };
  const server = await startRawServer(t, {
    terms: { responseCache: 1 },
    handlers: { DISCARD_RESPONSES },
  });
  const client = await server.connect();
  server.sessions[0].link.close();
  await once(client, 'reconnect');
  t.equal(seen.length, 3, 'it has tried until that succeeded');
});

t.test('unusual terms are kept to', async (t) => {
  const cases = {
    'checksums that were not asked for': { checksums: 1 },
    'padding that leaves no room for data': { inlineWriteHeaderBytes: 0xfffffff8 },
    'a request size that is no multiple of 8': { maxRequestBytes: 1001 },
  };
  for (const [name, terms] of Object.entries(cases)) {
    const { server, read, write } = await start(t, { terms, files: { a: '' } });
    for (const length of [1, 1001 - 136, DIRECT]) await write(length);
    t.ok((await read(DIRECT)).buffer.equals(CONTENT), name);
    t.strictSame(server.violations, [], name);
  }
});

t.test('credits that shrink under load are kept to', async (t) => {
  const { server, client, read } = await start(t, { credits: 32 });
  server.credits = 2;
  await Promise.all(Array.from({ length: 100 }, () => read()));
  t.equal(client.stats().credits, 2);
  const lastStreams = server.requests.slice(-50).map(({ header }) => header.stream);
  t.ok(Math.max(...lastStreams) < 2, 'the higher streams are retired');
  t.strictSame(server.violations, []);
});

t.test('an idle client gives credits back with NULLs', async (t) => {
  const { server, client, read } = await start(t, { credits: 8 });
  server.credits = 3;
  await read();
  await until(() => client.stats().credits === 3);
  t.equal(server.requestsOf('NULL').length, 4);
});

t.test('a target of no credits, or of very many, is bounded', async (t) => {
  for (const [credits, expected] of [
    [0, 1],
    [65535, 256],
  ]) {
    const { server, client, read } = await start(t, { credits });
    await Promise.all(Array.from({ length: 300 }, () => read()));
    t.equal(client.stats().credits, expected);
    t.strictSame(server.violations, []);
  }
});

t.test('short reads and writes are carried on', async (t) => {
  const third = ({ input }, usual) => usual({ length: Math.ceil(input.length / 3) });
  const handlers = {
    READ_INLINE: third,
    READ_DIRECT: third,
    WRITE_INLINE: third,
    WRITE_DIRECT: third,
  };
  const { server, client, file, read, write } = await start(
    t,
    { handlers, files: { a: '' } },
    { checksums: true },
  );
  t.equal((await write(DIRECT)).bytesWritten, DIRECT);
  t.ok(server.files.get('a').equals(CONTENT));
  t.ok((await read(DIRECT)).buffer.equals(CONTENT));
  const registered = client.allocate(DIRECT + 9);
  t.equal((await file.read(registered, 0, DIRECT + 9, 0)).bytesRead, DIRECT);
  t.ok(registered.subarray(0, DIRECT).equals(CONTENT));
});

t.test('a transfer that makes no progress fails', async (t) => {
  const stuck = (_, usual) => usual({ length: 0 });
  const { read, write } = await start(t, { handlers: { READ_INLINE: stuck, WRITE_INLINE: stuck } });
  await t.rejects(read(), { code: 'EIO', message: /moved no data/ });
  await t.rejects(write(), { code: 'EIO', message: /moved no data/ });
});

t.test('a failure of one request leaves the session as it is', async (t) => {
  const { server, read } = await start(t);
  for (const [status, expected] of [
    ['ACCES', { code: 'EACCES', status: 'ACCES', syscall: 'read', path: '/a' }],
    [2024, { code: 'EMFILE' }],
    [77777, { code: 'EIO', message: /unknown status 77777/ }],
  ]) {
    server.handlers.READ_INLINE = () => ({ status });
    await t.rejects(read(), expected);
  }
  t.equal((await read(DIRECT)).bytesRead, DIRECT);
});

t.test('a changed write verifier', async (t) => {
  const lost = { code: 'EIO', message: /write them again/ };
  t.test('fails the sync, once', async (t) => {
    const { server, file, write } = await start(t);
    await write();
    server.verifier = 'changed!';
    await t.rejects(file.sync(), lost);
    await write();
    await t.resolves(file.sync());
  });
  t.test('between two writes fails the close', async (t) => {
    const { server, file, write } = await start(t);
    await write();
    server.verifier = 'changed!';
    await write(DIRECT);
    await t.rejects(file.close(), lost);
  });
  t.test('is harmless when all was committed', async (t) => {
    const { server, file, write } = await start(t);
    await write();
    await file.sync();
    server.verifier = 'changed!';
    await write();
    await t.resolves(file.sync());
  });
});

t.test('damaged direct data fails that read alone', async (t) => {
  const READ_DIRECT = async ({ session, input }, usual) => {
    const answer = await usual();
    session.link.writeRemote(input.buffers[0], Buffer.of(CONTENT[0] ^ 1));
    return answer;
  };
  const { client, file, read } = await start(t, { handlers: { READ_DIRECT } }, { checksums: true });
  await t.rejects(read(DIRECT), { code: 'EBADMSG' }, 'through staging');
  await t.rejects(file.read(client.allocate(9), 0, 9, 0), { code: 'EBADMSG' }, 'in place');
  t.equal((await read()).bytesRead, INLINE);
});

t.test('a reply that cannot be trusted ends the session', async (t) => {
  const cut = (bytes) => changed({ body: Buffer.alloc(bytes) });
  const header = (fields) => changed({ header: fields });
  const cases = [
    ['READ_INLINE', changed({ tamper: flipBit(60) }), /EBADMSG.*checksum/],
    ['READ_INLINE', header({ magic: 0x52464144 }), /EPROTO.*not a DAFS response/],
    ['READ_INLINE', header({ length: 48 }), /EPROTO.*not a DAFS response/],
    ['READ_INLINE', changed({ tamper: (all) => all.subarray(0, 8) }), /EPROTO.*not a DAFS/],
    ['READ_INLINE', header({ stream: 5 }), /EPROTO.*answers no request/],
    ['READ_INLINE', header({ stream: 65535 }), /EPROTO.*answers no request/],
    ['READ_INLINE', header({ sequence: 999 }), /EPROTO.*answers no request/],
    ['READ_INLINE', cut(0), /EPROTO.*result is cut off/],
    ['READ_INLINE', changed({ data: 'little' }), /EPROTO.*data is cut off/],
    ['READ_INLINE', (_, usual) => usual({ length: INLINE + 1 }), /EPROTO.*more bytes than/],
    ['READ_DIRECT', cut(8), /EPROTO.*result is cut off/],
    ['READ_DIRECT', changed({ length: DIRECT + 1 }), /EPROTO.*more bytes than/],
    ['WRITE_INLINE', cut(8), /EINDOUBT.*result is cut off/],
    ['WRITE_INLINE', changed({ length: INLINE + 1 }), /EINDOUBT.*more bytes than/],
    ['OPEN', cut(64), /EPROTO.*outside the message/],
    ['COMMIT', cut(0), /EPROTO.*outside the message/],
    ['GETATTR_INLINE', () => ({ attributes: 4000 }), /EPROTO.*outside the message/],
  ];
  for (const [name, handler, message] of cases) {
    const { server, client, file, read, write } = await start(t, {}, { checksums: true });
    const calls = {
      READ_INLINE: () => read(),
      READ_DIRECT: () => read(DIRECT),
      WRITE_INLINE: () => write(),
      OPEN: () => client.open('/a'),
      COMMIT: () => file.sync(),
      GETATTR_INLINE: () => file.stat(),
    };
    server.handlers[name] = handler;
    await t.rejects(calls[name](), { message }, `${name}: ${message.source}`);
    await server.sessions[0].link.closed;
  }
});

t.test('a second reply to one request ends the session', async (t) => {
  let sent;
  const READ_INLINE = changed({ tamper: (message) => (sent = message) });
  const { server, client, read } = await start(t, { handlers: { READ_INLINE } });
  await read();
  server.sessions[0].link.send(sent);
  const [error] = await once(client, 'disconnect');
  t.match(error, { code: 'EPROTO', message: /answers no request/ });
  await t.rejects(read(), { code: 'EPROTO' });
});

t.test('the server cannot reach beyond registered memory', async (t) => {
  const cases = {
    'a write past the end': (link, to) => link.writeRemote(to, Buffer.alloc(4097, 1)),
    'a write to another key': (link, to) => link.writeRemote({ ...to, key: 999 }, Buffer.of(1)),
    'a read past the end': (link, from) => link.readRemote({ ...from, length: 4097 }),
  };
  for (const [name, reach] of Object.entries(cases)) {
    const READ_DIRECT = ({ session, input }) => {
      reach(session.link, input.buffers[0]);
      return never();
    };
    const { client, file } = await start(t, { handlers: { READ_DIRECT } });
    const buffer = client.allocate(4096);
    await t.rejects(file.read(buffer, 0, 4096, 0), { code: 'EFAULT' }, name);
    t.ok(buffer.equals(Buffer.alloc(4096)));
  }
});

t.test('a server that leaves puts in doubt only the writes that were sent', async (t) => {
  const WRITE_INLINE = ({ session }) => session.link.close().then(never);
  const { read, write } = await start(t, { credits: 1, handlers: { WRITE_INLINE } });
  const outcomes = await Promise.allSettled([write(), write(), read()]);
  const codes = outcomes.map(({ reason }) => reason.code);
  t.strictSame(codes, ['EINDOUBT', 'ECONNRESET', 'ECONNRESET']);
});

t.test('a server that falls silent times out', async (t) => {
  const { server, read } = await start(t, {}, { timeoutMs: 400 });
  Object.assign(server.handlers, { READ_INLINE: never, NULL: never });
  await t.rejects(read(), { code: 'ETIMEDOUT' });
});

t.test('endless symbolic links are ELOOP', async (t) => {
  const { server, client } = await start(t);
  server.handlers.OPEN = ({ input }) => ({ status: 'SYMLINK', file: input.file, namesFound: 1 });
  server.handlers.READLINK_INLINE = () => ({ target: 'again' });
  await t.rejects(client.open('/a'), { code: 'ELOOP' });
});
