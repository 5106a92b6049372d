// Batches when the back-control channel cannot be made, or is lost.
import t from 'tap';

import {
  arrived,
  entriesOver,
  entry,
  LONG,
  openBackChannel,
  outcomes,
} from '../support/batches.js';
import { seededBytes, startClient, startServer, until } from '../support/fixtures.js';
import { startRawServer } from '../support/raw-peer.js';
import { startProxy } from '../support/tcp-proxy.js';

const data = seededBytes(1200 * 16);

async function startBehindProxy(t, proxyOptions, options) {
  const { server, url } = await startServer(t);
  const proxy = await startProxy(t, url, proxyOptions);
  const client = await startClient(t, proxy.url, { transport: 'tcp', ...options });
  return { server, proxy, client, file: await client.open('file', 'w+') };
}

async function checkBatchesWork(t, client, file) {
  const buffer = client.allocate(data.length);
  const writes = client.submitBatch(entriesOver(file, 'write', data, 16), LONG);
  t.same(new Set(await outcomes(writes)), new Set([16]), 'no window holds them');
  const reads = client.submitBatch(entriesOver(file, 'read', buffer, 16));
  t.same(new Set(await outcomes(reads)), new Set([16]));
  t.ok(buffer.equals(data));
  t.match(client.stats(), { backChannel: 'unavailable', backChannelProblem: String });
}

for (const ignores of [false, true]) {
  await t.test(`a second connection is ${ignores ? 'never answered' : 'refused'}`, async (t) => {
    const options = { connectTimeoutMs: 1500 };
    const { client, file, server } = await startBehindProxy(t, { admitted: 1, ignores }, options);
    await checkBatchesWork(t, client, file);
    t.equal(server.stats().notices, 0);
  });
}

for (const side of ['both', 'client']) {
  await t.test(`the channel breaks while writes are held, known to ${side}`, async (t) => {
    const { client, file, proxy } = await startBehindProxy(t);
    await openBackChannel(client, file);
    const held = client.submitBatch(entriesOver(file, 'write', Buffer.from('abcd'), 1), LONG);
    await arrived(client);
    proxy.links[1].cut(side);
    await until(() => client.stats().backChannel === 'unavailable');
    held[1].cancel();
    t.same(await outcomes([held[1]]), ['ECANCELED']);
    await file.sync();
    t.same(await outcomes(held), [1, 'ECANCELED', 1, 1]);
    t.equal(await client.readFile('file', 'utf8'), 'a\0cd');
    await checkBatchesWork(t, client, file);
  });
}

for (const [lost, side] of [
  ['a notice', 'server'],
  ['the answer to a notice', 'client'],
]) {
  await t.test(`${lost} goes down with the channel`, async (t) => {
    const { client, file, proxy, server } = await startBehindProxy(t);
    await file.writeFile(data);
    await openBackChannel(client, file);
    await until(() => proxy.links[1].isAnswered());
    proxy.links[1].mute(side);
    const group = client.createCompletionGroup();
    const buffer = client.allocate(data.length);
    const write = entry(file, 'write', Buffer.from('once'), data.length, { tag: 'write' });
    client.submitBatch([write, ...entriesOver(file, 'read', buffer, 16)], { group });
    await until(() => proxy.links[1].dropped > 0);
    proxy.links[1].cut('both');
    const finished = await group.wait({ min: Infinity });
    t.same([finished.length, new Set(finished.map(({ tag }) => tag)).size], [1201, 1201]);
    t.notOk(finished.some(({ error }) => error));
    t.ok(buffer.equals(data));
    t.equal(server.stats().bytesWritten, data.length + 4, 'nothing is written twice');
  });
}

await t.test('a completion that is due is not put off by a later batch', async (t) => {
  const { client, file, proxy, server } = await startBehindProxy(t);
  await file.writeFile('data');
  await openBackChannel(client, file);
  await until(() => proxy.links[1].isAnswered());
  const options = { ...LONG, completionsPerNotice: 8 };
  const submit = (op) => client.submitBatch([entry(file, op, Buffer.alloc(1), 0)], options);
  proxy.links[1].setHolding(true);
  await outcomes(submit('read'));
  const due = submit('read');
  await until(() => server.stats().bytesRead === 3);
  const [held] = submit('write');
  await arrived(client);
  proxy.links[1].setHolding(false);
  t.same(await outcomes(due), [1]);
  t.notOk(held.done);
});

await t.test('a read is not reported before its data has arrived', async (t) => {
  const { client, file, proxy, server } = await startBehindProxy(t);
  await file.writeFile('data');
  await openBackChannel(client, file);
  const { notices } = server.stats();
  proxy.links[0].mute('server');
  const buffer = client.allocate(4);
  const requests = client.submitBatch([entry(file, 'read', buffer, 0)]);
  await until(() => server.stats().bytesRead === 5 && proxy.links[0].dropped > 0);
  t.equal(server.stats().notices, notices);
  proxy.links[0].cut('both');
  t.same(await outcomes(requests), [4]);
  t.same([String(buffer), server.stats().bytesRead], ['data', 9], 'it was read again');
});

await t.test('a request that the server leaves unreported ends the session', async (t) => {
  const noCompletions = Buffer.alloc(16);
  noCompletions.writeUint32LE(8);
  const answer = () => ({ body: noCompletions });
  const handlers = { UNKNOWN: answer, BATCH_SUBMIT: answer };
  const server = await startRawServer(t, { files: { file: data }, handlers });
  const client = await server.connect({ byteOrder: 'little' });
  const file = await client.open('file');
  const requests = client.submitBatch([entry(file, 'read', client.allocate(4), 0)]);
  t.same(await outcomes(requests), ['EPROTO']);
  t.match(client.stats().backChannelProblem, /does not offer/);
  await t.rejects(file.stat(), /does not report/, 'so the server cannot reach the buffer');
});
