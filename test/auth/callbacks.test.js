// An application's own exchange.
import { createHmac, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { statSync } from 'node:fs';

import { connect } from 'dafs-native';
import t from 'tap';

import { needsRoot } from '../support/environment.js';
import { startClient, until } from '../support/fixtures.js';
import { startProxy } from '../support/tcp-proxy.js';
import {
  attempt,
  collectWarnings,
  LOCAL_TRANSPORTS,
  startWith,
  timed,
  usesBackChannel,
} from './setting.js';

const sign = (key, challenge) => createHmac('sha256', key).update(challenge).digest();
const never = () => new Promise(() => {});
const by = (authenticate, more) => ({ auth: { authenticate }, ...more });

/** Each side shows that it has the key. */
const server = (key) =>
  async function ({ send, receive }) {
    const name = String(await receive());
    const challenge = randomBytes(16);
    send(challenge);
    if (!(await receive()).equals(sign(key, challenge))) return false;
    send(sign(key, await receive()));
    return name;
  };
const client = (key) =>
  async function ({ send, receive }) {
    send('zoë');
    send(sign(key, await receive()));
    const challenge = randomBytes(16);
    send(challenge);
    if (!(await receive()).equals(sign(key, challenge))) throw new Error('an impostor');
  };

/** What comes of one try with these two callbacks. */
async function between(t, onServer, onClient) {
  const { url, server } = await startWith(t, by(onServer));
  const outcome = await attempt(url, by(onClient));
  await until(() => server.stats().sessions + server.stats().handshakes === 0);
  return outcome;
}

for (const transport of LOCAL_TRANSPORTS) {
  t.test(
    `several rounds, also for the back channel and after a restart, on ${transport}`,
    async (t) => {
      const started = await startWith(t, { ...by(server('key')), access: { write: ['zoë'] } });
      const own = await startClient(
        t,
        started.url,
        by(client('key'), { transport, checksums: true }),
      );
      t.ok(await usesBackChannel(own, started.server));
      const file = await own.open('a', 'w');
      await Promise.all([once(own, 'reconnect'), started.restart()]);
      await t.resolves(file.write('again'));
      t.ok(await usesBackChannel(own, started.server));
    },
  );
}

t.test('messages arrive whole and in order, and as they were when sent', async (t) => {
  const got = [];
  const large = randomBytes(7900);
  const onServer = async ({ send, receive, address, isPrivate }) => {
    got.push(address, isPrivate, ...(await Promise.all([receive(), receive(), receive()])));
    send(large);
    got.push(await receive());
    return 'alice';
  };
  const onClient = async ({ send, receive }) => {
    const reused = new Uint8Array([1, 2, 3]);
    for (const message of ['', 'é', reused.subarray(1)]) send(message);
    reused.fill(0);
    send(await receive());
  };
  t.equal(await between(t, onServer, onClient), 'shm');
  t.strictSame(got, ['127.0.0.1', true, Buffer.from(''), Buffer.from('é'), Buffer.of(2, 3), large]);
});

t.test('the server refuses by giving no name, and slowly', async (t) => {
  const { outcome, ms } = await timed(() => between(t, server('key'), client('other')));
  t.match(outcome, { code: 'EAUTH', status: 'NOT_AUTHORIZED' });
  t.ok(ms >= 250);
  const refusals = [undefined, null, ''].map((result) =>
    between(
      t,
      () => result,
      () => {},
    ),
  );
  t.match(await Promise.all(refusals), Array(3).fill({ code: 'EAUTH' }));
});

t.test('the client refuses by throwing, also after the server has admitted it', async (t) => {
  const impostor = async ({ send }) => {
    send('challenge');
    send('no proof');
    return 'alice';
  };
  t.match(await between(t, impostor, client('key')), {
    code: 'EAUTH',
    message: /auth.authenticate has failed: an impostor/,
    cause: { message: 'an impostor' },
  });
  t.match(await between(t, server('key'), ({ send }) => send(7)), {
    code: 'EAUTH',
    message: /a string or a Uint8Array/,
  });
});

t.test("a server's callback that fails admits nobody, and is as slow as a refusal", async (t) => {
  const warnings = collectWarnings(t);
  const cases = [
    [() => Promise.reject(new Error('the database is down')), /database is down/],
    [() => JSON.parse('{'), /JSON/],
    [() => true, /must give a name/],
    [() => ['alice'], /must give a name/],
    [() => ({ name: 'alice' }), /'uid'/],
    [() => ({ uid: 1, gid: 1 }), /'name'/],
  ];
  await Promise.all(
    cases.map(async ([onServer, message]) => {
      const { outcome, ms } = await timed(() => between(t, onServer, () => {}));
      t.match(outcome, { code: 'EIO', message: /its log says why/ });
      t.ok(ms >= 250);
      t.equal(
        warnings.some((warning) => message.test(warning.message)),
        true,
        String(message),
      );
    }),
  );
  t.equal(warnings.length, cases.length);
});

t.test('a client that reconnects waits out a failing callback', async (t) => {
  collectWarnings(t);
  let calls = 0;
  const onServer = (exchange) =>
    ++calls === 2 ? Promise.reject(new Error('not now')) : server('key')(exchange);
  const proxy = await startProxy(t, (await startWith(t, by(onServer))).url);
  const own = await startClient(t, proxy.url, by(client('key'), { transport: 'tcp' }));
  proxy.links[0].cut();
  await once(own, 'reconnect');
  t.ok(calls >= 3);
});

t.test('the ids that the callback gives count', { skip: needsRoot() }, async (t) => {
  const { url, root } = await startWith(
    t,
    by(() => ({ name: 'alice', uid: 61001, gid: 61002 })),
  );
  await (
    await startClient(
      t,
      url,
      by(() => {}),
    )
  ).writeFile('a', '');
  t.hasStrict(statSync(`${root}/a`), { uid: 61001, gid: 61002 });
});

t.test('sides that wait for each other are told so', async (t) => {
  const warnings = collectWarnings(t);
  const listens = ({ receive }) => receive();
  const SERVER_WAITS = { code: 'EAUTH', message: /the server waits for a message/ };
  t.match(await between(t, listens, listens), SERVER_WAITS);
  t.match(await between(t, listens, () => {}), SERVER_WAITS);
  t.match(await between(t, () => 'alice', listens), {
    code: 'EAUTH',
    message: /auth.authenticate waits for a message/,
  });
  t.strictSame(warnings, [], 'a client that leaves is no fault of the callback');
});

t.test('a message that is too long is named, whoever sends it and whenever', async (t) => {
  const long = Buffer.alloc(8192);
  const listens = ({ receive }) => receive();
  t.match(await between(t, listens, ({ send }) => send(long)), {
    code: 'EAUTH',
    message: /must fit in 8192 bytes/,
  });
  for (const then of [listens, () => 'alice']) {
    const onServer = (exchange) => {
      exchange.send(long);
      return then(exchange);
    };
    t.match(await between(t, onServer, listens), {
      code: 'EAUTH',
      message: /the server's auth.authenticate sends does not fit/,
    });
  }
});

t.test('an exchange has at most 16 round trips', async (t) => {
  const inRounds = (count) =>
    between(
      t,
      async ({ send, receive }) => {
        for (let round = 0; round < count; round++) send(await receive());
        return 'alice';
      },
      async ({ send, receive }) => {
        for (let round = 0; round < count; round++) {
          send('again');
          await receive();
        }
      },
    );
  t.equal(await inRounds(16), 'shm');
  t.match(await inRounds(17), { code: 'EAUTH', message: /more than 16 round trips/ });
});

t.test('a callback that never ends is given up on', async (t) => {
  const impatient = await startWith(t, { ...by(never), limits: { handshakeMs: 300 } });
  t.match(
    await attempt(
      impatient.url,
      by(() => {}),
    ),
    { code: 'ECONNRESET' },
  );

  const { url, server } = await startWith(t, by(never));
  for (const onClient of [never, () => {}])
    t.match(await attempt(url, by(onClient, { connectTimeoutMs: 200 })), { code: 'ETIMEDOUT' });
  await until(() => server.stats().handshakes === 0);
});

t.test('server.close() does not wait for a callback', async (t) => {
  const warnings = collectWarnings(t);
  const [finishers, losses] = [[], []];
  const onServer = async ({ send, receive }) => {
    if (String(await receive()) === 'slow server')
      return new Promise((resolve) => finishers.push(resolve));
    send('your turn');
    losses.push(receive().catch(({ code }) => code));
    return losses.at(-1).then(() => false);
  };
  const { url, server } = await startWith(t, by(onServer));
  const slowClient = async ({ send, receive }) => {
    send('slow client');
    await receive();
    await closed;
    send('late');
  };
  let noteClosed;
  const closed = new Promise((resolve) => (noteClosed = resolve));
  const tries = [
    attempt(
      url,
      by(({ send }) => send('slow server')),
    ),
    attempt(url, by(slowClient)),
  ];
  await until(() => finishers.length + losses.length === 2);
  await server.close();
  noteClosed();
  finishers[0]('alice');
  t.match(await Promise.all(tries), [{ code: 'ECONNRESET' }, { code: 'ECONNRESET' }]);
  t.equal(await losses[0], 'ECONNRESET', 'a callback that listens hears of it');
  t.equal(server.stats().sessions, 0, 'and a late name admits nobody');
  t.strictSame(warnings, []);
});

t.test("a signal ends connecting, and the server's wait", async (t) => {
  let lost;
  const onServer = ({ send, receive }) => {
    send('your turn');
    return (lost = receive());
  };
  const { url } = await startWith(t, by(onServer));
  const controller = new AbortController();
  const onClient = ({ receive }) =>
    receive()
      .then(() => controller.abort())
      .then(never);
  await t.rejects(connect(url, by(onClient, { signal: controller.signal })), {
    name: 'AbortError',
  });
  await t.rejects(lost, { code: 'ECONNRESET' });
});

t.test('a client believes its back channel only when the server has proved itself', async (t) => {
  const { url, server } = await startWith(
    t,
    by(({ send }) => (send('proof'), 'alice')),
  );
  const judgements = [];
  let calls = 0;
  const onClient = async ({ receive }) => {
    await receive();
    if (++calls > 1) await new Promise((_, reject) => judgements.push(reject));
  };
  const own = await startClient(t, url, by(onClient));
  const moved = usesBackChannel(own, server);
  await until(() => judgements.length > 0);
  for (let trip = 0; trip < 20; trip++) await own.stat('/');
  judgements[0](new Error('an impostor'));
  t.equal(await moved, false);
});

t.test('a back channel that is refused leaves batches working', async (t) => {
  let calls = 0;
  const onServer = () => (++calls === 1 ? 'alice' : 'bob');
  const { url, server } = await startWith(t, by(onServer));
  const own = await startClient(
    t,
    url,
    by(() => {}),
  );
  const file = await own.open('a', 'w');
  const ranges = [{ position: 0, length: 1 }];
  const [request] = own.submitBatch([{ file, op: 'write', ranges, buffers: [Buffer.of(1)] }]);
  t.equal(await request.wait(), 1);
  t.hasStrict([calls, server.stats().notices], [2, 0]);
});
