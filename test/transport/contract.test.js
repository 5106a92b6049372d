// The rules of csrc/transport/provider.h, which all three providers keep.
import { randomUUID } from 'node:crypto';

import t from 'tap';

import { Connection } from '../../dist/transport/connection.js';
import { Interest } from '../../dist/transport/engine.js';
import { MAX_MESSAGE_BYTES } from '../../dist/transport/limits.js';
import { Listener } from '../../dist/transport/listener.js';
import { Heap } from '../../dist/transport/memory.js';
import { RemoteBuffers } from '../../dist/transport/remote-buffers.js';
import { HOST, TRANSPORTS } from '../support/environment.js';
import { seededBytes, until } from '../support/fixtures.js';

const MIB = 2 ** 20;

/** One end of a connection, which keeps what it is sent. */
class End {
  received = [];
  onMessage = () => {};

  constructor(connection) {
    this.connection = connection;
    this.closed = new Promise((resolve) => {
      connection.handler = {
        onMessage: ({ bytes }, at, length) => {
          this.received.push(Buffer.from(bytes.subarray(at, at + length)));
          this.onMessage();
        },
        onClose: resolve,
      };
    });
    connection.setInterest(Interest.PATIENT);
  }

  send(message) {
    const data = Buffer.from(message);
    const at = this.connection.beginMessage();
    this.connection.output.bytes.set(data, at);
    this.connection.send(data.length);
  }

  async receive(count = 1) {
    await until(() => this.received.length >= count);
    return this.received.splice(0, count);
  }

  offer(bytes) {
    const { buffer, memory } = new Heap().allocate(bytes);
    const registration = this.connection.register(memory);
    const range = (offset = 0, length = bytes) => ({
      key: registration.key,
      address: registration.address + offset,
      length,
    });
    return { data: Buffer.from(buffer), memory, registration, range };
  }
}

function listen(t, transport) {
  const address = transport === 'shm' ? `@dafs-test-${randomUUID()}` : HOST;
  const accepted = [];
  const listener = new Listener(transport, { address, port: 0 }, (connection) => {
    accepted.push(new End(connection));
    t.teardown(() => connection.close());
  });
  t.teardown(() => listener.close());
  const connect = async () => {
    const client = new End(await Connection.open(transport, { address, port: listener.port }));
    t.teardown(() => client.connection.close());
    await until(() => accepted.length > 0);
    return { client, server: accepted.shift() };
  };
  return { listener, connect };
}

/** A connection whose client has spoken, and has offered `bytes` of memory. */
async function greeted(t, transport, bytes = 4096) {
  const { client, server } = await listen(t, transport).connect();
  const region = client.offer(bytes);
  client.send('hello');
  await server.receive();
  return { client, server, region };
}

for (const transport of TRANSPORTS) {
  await t.test(`the provider contract on ${transport}`, async (t) => {
    await t.test('messages arrive whole and in order, both ways', async (t) => {
      const { client, server } = await greeted(t, transport);
      const sizes = [1, 7, 8, 63, 64, 65, 192, 193, 4096, MAX_MESSAGE_BYTES - 1, MAX_MESSAGE_BYTES];
      const messages = Array.from({ length: 44 }, (_, i) => seededBytes(sizes[i % 11], i));
      for (const [from, to] of [
        [client, server],
        [server, client],
      ]) {
        t.equal(to.connection.setReceiveDepth(messages.length), messages.length);
        for (let round = 0; round < 3; round++) {
          for (const message of messages) from.send(message);
          const received = await to.receive(messages.length);
          t.ok(received.every((message, index) => message.equals(messages[index])));
        }
      }
    });

    await t.test('a write has landed when a later message arrives', async (t) => {
      const { client, server, region } = await greeted(t, transport, MIB);
      for (const length of [1, 4095, 65537, MIB]) {
        const data = seededBytes(length, length);
        let hadLanded;
        client.onMessage = () => (hadLanded = region.data.subarray(0, length).equals(data));
        await server.connection.writeRemote(RemoteBuffers.of(region.range(0, length)), data);
        server.send('written');
        await client.receive();
        t.ok(hadLanded, `${length} bytes`);
      }
    });

    await t.test('a write is scattered over a list, and touches nothing else', async (t) => {
      const { client, server, region } = await greeted(t, transport);
      const list = RemoteBuffers.of(region.range(9, 2), region.range(0, 0), region.range(1, 5));
      await server.connection.writeRemote(list, Buffer.from('abcde'));
      server.send('written');
      await client.receive();
      t.equal(region.data.toString('latin1', 0, 12), '\0cde\0\0\0\0\0ab\0');
    });

    await t.test('many reads gather from lists at once', async (t) => {
      const { server, region } = await greeted(t, transport, MIB);
      region.data.set(seededBytes(MIB));
      const parts = Array.from({ length: 200 }, (_, i) => [
        [i * 5000, 333],
        [i, 1000 + i],
      ]);
      const lists = [...parts, [[0, MIB]]];
      const results = await Promise.all(
        lists.map((list) =>
          server.connection.readRemote(RemoteBuffers.of(...list.map((p) => region.range(...p)))),
        ),
      );
      const expected = lists.map((list) =>
        Buffer.concat(list.map(([start, length]) => region.data.subarray(start, start + length))),
      );
      t.ok(results.every((result, index) => result.equals(expected[index])));
    });

    const badRanges = {
      'a wrong key': ({ range }) => ({ ...range(), key: (range().key ^ 0x5500) >>> 0 }),
      'a range that ends one byte too late': ({ range }) => range(1, 4096),
      'a range far outside': ({ range }) => range(2 ** 40, 16),
    };
    for (const [name, badRange] of Object.entries(badRanges)) {
      for (const verb of ['write', 'read']) {
        await t.test(`a ${verb} with ${name} breaks the connection`, async (t) => {
          const { client, server, region } = await greeted(t, transport);
          const list = RemoteBuffers.of(badRange(region));
          if (verb === 'read') await t.rejects(server.connection.readRemote(list));
          else
            await server.connection
              .writeRemote(list, Buffer.alloc(list.totalBytes, 1))
              .catch(() => {});
          const errors = await Promise.all([client.closed, server.closed]);
          t.match(errors.map(({ message }) => message).join(), /remote access error/);
          t.ok(region.data.every((byte) => byte === 0));
        });
      }
    }

    await t.test('a key is worthless once deregistered', async (t) => {
      const { client, server, region } = await greeted(t, transport);
      client.connection.deregister(region.registration);
      client.send('taken back');
      await server.receive();
      await t.rejects(server.connection.readRemote(RemoteBuffers.of(region.range())));
      t.ok(await client.closed);
    });

    await t.test('a key is worthless on another connection', async (t) => {
      const { connect } = listen(t, transport);
      const [first, second] = [await connect(), await connect()];
      const region = first.client.offer(4096);
      for (const { client, server } of [first, second]) {
        client.send('hello');
        await server.receive();
      }
      const list = RemoteBuffers.of(region.range());
      await t.rejects(second.server.connection.readRemote(list));
      t.equal((await first.server.connection.readRemote(list)).length, 4096);
    });

    await t.test('more messages than receives break the connection', async (t) => {
      const { client, server } = await greeted(t, transport);
      server.connection.setReceiveDepth(4);
      for (let count = 0; count < 100; count++) client.send('more');
      await Promise.all([client.closed, server.closed]);
      t.ok(server.received.length < 100);
    });

    await t.test('the side that connected sends first', async (t) => {
      const { client, server } = await listen(t, transport).connect();
      server.send('welcome');
      t.match(await server.closed, { code: 'ENOTCONN' });
      await client.closed;
      t.same(client.received, []);
    });

    await t.test('only the client registers, and only the server starts RDMA', async (t) => {
      const { client, server, region } = await greeted(t, transport);
      t.throws(() => server.offer(4096), { code: 'EPERM' });
      const reading = client.connection.readRemote(RemoteBuffers.of(region.range()));
      await t.rejects(reading, { code: 'EPERM' });
    });

    for (const closer of ['client', 'server']) {
      await t.test(`when the ${closer} closes, the other side hears of it`, async (t) => {
        const ends = await greeted(t, transport);
        ends[closer].connection.close();
        t.match(await ends[closer].closed, { code: 'ECANCELED' });
        t.match(await ends[closer === 'client' ? 'server' : 'client'].closed, {
          code: 'ECONNRESET',
        });
      });
    }

    await t.test('transfers in flight end when the connection does', async (t) => {
      const { client, server, region } = await greeted(t, transport, MIB);
      const list = RemoteBuffers.of(region.range());
      const reads = Array.from({ length: 32 }, () => server.connection.readRemote(list));
      client.connection.close();
      const outcomes = await Promise.allSettled(reads);
      t.ok(
        outcomes.every(
          ({ value, reason }) => value?.length === MIB || reason.code === 'ECONNRESET',
        ),
      );
      await server.closed;
      await t.rejects(server.connection.readRemote(list), { code: 'ECONNRESET' });
    });

    await t.test('many connections share a listener, and outlive it', async (t) => {
      const { listener, connect } = listen(t, transport);
      const pairs = [];
      while (pairs.length < 24) pairs.push(await connect());
      listener.close();
      await t.rejects(connect(), { code: 'ECONNREFUSED' });
      pairs.forEach(({ client }, index) => client.send(`from ${index}`));
      const received = await Promise.all(pairs.map(({ server }) => server.receive()));
      t.same(
        received.map(String),
        pairs.map((_, index) => `from ${index}`),
      );
    });
  });
}
