// Authentication and credentials, message by message (draft sections 3.1.1 and 6.2).
import { hostname } from 'node:os';

import { until } from '../support/fixtures.js';
import { layout } from '../support/raw-codec.js';
import { Auth, PROCEDURES, startLoopbackServer, testServer } from '../support/raw-peer.js';
import { passwordFileOf } from './setting.js';

const CONNECT_ONLY = { procedure: 'CLIENT_CONNECT' };
const Credentials = { NAME: 0, ID: 1, GSS: 2, DEFAULT: 3 };
const text = (user, password = 'secret') => ({ auth: Auth.TEXT, user, password });
const custom = (...messages) => ({ auth: Auth.CUSTOM, messages });

/** Asks for a name and then for a word, and goes on asking until the word is 'please'. */
async function authenticate({ send, receive }) {
  send('who?');
  const name = String(await receive());
  for (send('and?'); String(await receive()) !== 'please';) send('and?');
  send('welcome');
  return name;
}

function testWire(name, body, limits) {
  testServer(name, body, (t) => {
    const passwordFile = passwordFileOf(t, { alice: 'secret', gateway: 'secret' });
    const auth = { passwordFile, authenticate, serverPassword: 'sesame', trusted: ['gateway'] };
    return startLoopbackServer(t, { auth, limits });
  });
}

const CONTINUE = (...messages) => ({ status: 'GSS_CONTINUE_INIT', ...custom(...messages) });
const WELCOME = { status: 'OK', ...custom('welcome') };

testWire('a password, in one step or in two', async (t, { dial }) => {
  const admitted = { status: 'OK', auth: Auth.TEXT };
  t.hasStrict(await (await dial()).connect(text('alice')), { ...admitted, trusted: 0 });
  const client = await dial();
  await client.connect({}, CONNECT_ONLY);
  for (const refused of [{ auth: Auth.NONE }, { auth: Auth.DEFAULT }, text('alice', '')]) {
    const { status, body } = await client.call('CLIENT_AUTH', refused);
    t.strictSame([status, body.length], ['NOT_AUTHORIZED', 0]);
  }
  t.equal(await client.status('CLIENT_AUTH', { auth: Auth.GSS, token: '' }), 'NOTSUPP');
  t.equal(await client.status('CLIENT_AUTH', { ...text('alice'), password: 4000 }), 'INVAL');
  t.hasStrict(await client.call('CLIENT_AUTH', text('gateway')), { ...admitted, trusted: 1 });
});

testWire('nothing else is served before a client has authenticated', async (t, { dial }) => {
  const open = `CLIENT_AUTH CLIENT_CONNECT CLIENT_CONNECT_AUTH CONNECT_BIND DISCONNECT SECINFO
    GET_TRANSPORTS CLAIM_TRANSPORT PROBE_PATH JOIN_SIDE JOIN_CELL`.split(/\s+/);
  const [fresh, connected, halfway, refused] = await Promise.all([dial(), dial(), dial(), dial()]);
  await connected.connect({}, CONNECT_ONLY);
  await halfway.connect(custom());
  await refused.connect({ auth: Auth.DEFAULT });
  const statusesOf = async (client) => {
    const statuses = new Set();
    for (const name of Object.keys(PROCEDURES).filter((each) => !open.includes(each)))
      statuses.add(await client.status(name, Buffer.alloc(256)));
    return [...statuses];
  };
  t.strictSame(await Promise.all([fresh, connected, halfway, refused].map(statusesOf)), [
    ['ILLEGAL_STATE'],
    ['NOT_AUTHENTICATED'],
    ['NOT_AUTHENTICATED'],
    ['ILLEGAL_STATE'],
  ]);
});

testWire('CLIENT_AUTH in rounds', async (t, { dial, server }) => {
  const client = await dial();
  await client.connect({}, CONNECT_ONLY);
  const say = (...messages) => client.call('CLIENT_AUTH', custom(...messages));
  t.hasStrict(await say(), CONTINUE('who?'));
  t.hasStrict(await say('gateway'), { ...CONTINUE('and?'), trusted: 0 });
  t.equal(server.stats().sessions, 0);
  t.hasStrict(await say('please'), { ...WELCOME, trusted: 1 });
  t.equal(await client.status('NULL'), 'OK');
  t.equal((await say('alice')).status, 'ILLEGAL_STATE', 'a session keeps its user');
});

testWire('CLIENT_CONNECT_AUTH connects, and CLIENT_AUTH goes on', async (t, { dial }) => {
  const client = await dial();
  const first = await client.connect({ ...custom('alice'), credits: 128, checksums: 1 });
  t.hasStrict(first, { ...CONTINUE('who?', 'and?'), checksums: 1 });
  t.equal(first.credits, 16, 'a stranger gets few credits');
  t.equal((await client.connect(custom('please'))).status, 'ILLEGAL_STATE');
  t.hasStrict(await client.call('CLIENT_AUTH', custom('please')), WELCOME);
  t.equal(await client.status('GET_ROOT_HANDLE'), 'OK');
});

testWire('CONNECT_BIND in rounds', async (t, { dial }) => {
  const client = await dial();
  await client.start({ ...custom('alice', 'please'), backControlChannel: 1 });
  const channel = await dial();
  const { sessionId } = client.terms;
  const say = (...messages) =>
    channel.call('CONNECT_BIND', { sessionId, use: 1, ...custom(...messages) });
  t.hasStrict(await say('bob'), CONTINUE('who?', 'and?'));
  t.equal((await say('please')).status, 'NOT_AUTHORIZED');
  t.hasStrict(await say('alice'), CONTINUE('who?', 'and?'), 'it starts again');
  const receiveReply = channel.link.onMessage;
  channel.link.onMessage = (message) => {
    channel.link.onMessage = () => {};
    receiveReply(message);
  };
  t.hasStrict(await say('please'), WELCOME);
});

testWire('rounds are of one type, one at a time, and few', async (t, { dial }) => {
  const client = await dial();
  await client.connect(custom('gateway'));
  t.equal(await client.status('CLIENT_AUTH', text('alice')), 'INVAL');
  const statuses = [];
  for (let round = 0; round < 17; round++)
    statuses.push(await client.status('CLIENT_AUTH', custom('no')));
  t.strictSame(statuses, [...Array(16).fill('GSS_CONTINUE_INIT'), 'INVAL']);

  const guesses = [text('alice', 'wrong'), text('alice')];
  const replies = await Promise.all(guesses.map((each) => client.status('CLIENT_AUTH', each)));
  t.strictSame(replies, ['NOT_AUTHORIZED', 'ILLEGAL_STATE']);
});

testWire('a reply that does not fit admits nobody', async (t, { dial, server }) => {
  const client = await dial();
  await client.connect({ maxResponseBytes: 512 }, CONNECT_ONLY);
  const wordy = custom('alice', ...Array(40).fill('no'), 'please');
  t.equal(await client.status('CLIENT_AUTH', wordy), 'TOOSMALL');
  t.equal(await client.status('NULL'), 'NOT_AUTHENTICATED');
  await client.ok('DISCONNECT');
  await client.link.close();
  await until(() => server.stats().handshakes === 0);
});

testWire('SECINFO lists the ways in, at any time', async (t, { dial }) => {
  const typesOf = async (client) => (await client.ok('SECINFO')).mechanisms.map(({ type }) => type);
  const client = await dial();
  t.strictSame(await typesOf(client), [Auth.CUSTOM, Auth.TEXT]);
  await client.connect({}, CONNECT_ONLY);
  t.strictSame(await typesOf(client), [Auth.CUSTOM, Auth.TEXT]);
  await client.ok('CLIENT_AUTH', text('alice'));
  t.strictSame(await typesOf(client), [Auth.CUSTOM, Auth.TEXT]);
});

testWire('SERVER_AUTH shows its password only for a password', async (t, { dial, start }) => {
  const client = await start(text('alice'));
  const { body } = await client.ok('SERVER_AUTH', { auth: Auth.TEXT });
  const shown = layout('id:string@0 password:string@4').decode(body, client.little);
  t.strictSame(shown, { id: hostname(), password: 'sesame' });
  t.equal((await client.ok('SERVER_AUTH', { auth: Auth.CUSTOM })).body.length, 0);
  for (const auth of [Auth.GSS, 77])
    t.equal(await client.status('SERVER_AUTH', { auth }), 'NOTSUPP');

  const other = await dial();
  await other.connect(text('alice', 'wrong'));
  await other.start(custom('alice', 'please'));
  t.equal(await other.status('SERVER_AUTH', { auth: Auth.TEXT }), 'NOT_AUTHORIZED');
});

testServer('without auth, there is one way in and no password', async (t, { start }) => {
  const client = await start();
  t.match((await client.ok('SECINFO')).mechanisms, { length: 1, 0: { type: Auth.DEFAULT } });
  t.equal(await client.status('SERVER_AUTH', { auth: Auth.TEXT }), 'NOTSUPP');
  t.equal(await client.status('REGISTER_CRED', { auth: Credentials.DEFAULT }), 'OK');
});

testWire(
  'a trusted client registers and releases credentials',
  async (t, { start }) => {
    const client = await start(text('gateway'));
    t.equal(client.terms.maxCredentials, 3);
    const ids = (uid, groups = []) => ({ auth: Credentials.ID, uid, gid: 100, groups });
    const register = (input) => client.call('REGISTER_CRED', input);
    const use = (credential) => client.status('GET_ROOT_HANDLE', {}, { credential });
    const { handle } = await register(ids(61001, [4]));
    t.equal(await use(handle), 'OK');
    t.equal((await register(ids(61001, [4]))).handle, handle, 'the same user has the same handle');
    t.equal((await register({ auth: Credentials.GSS })).status, 'NOTSUPP');
    for (const bad of [
      { auth: 4 },
      ids(2 ** 32 - 1),
      ids(1, [2 ** 32 - 1]),
      ids(1, Array(1025).fill(1)),
    ])
      t.equal((await register(bad)).status, 'INVAL');

    t.equal((await register(ids(61002))).status, 'OK');
    t.equal((await register({ auth: Credentials.DEFAULT })).status, 'OK');
    t.equal((await register(ids(61003))).status, 'CREDENTIAL_LIMIT');
    t.equal(await client.status('RELEASE_CRED', { handle }), 'OK');
    t.equal(await use(handle), 'NO_CREDS');
    t.equal(await client.status('RELEASE_CRED', { handle }), 'NO_CREDS');
    t.equal((await register(ids(61003))).status, 'OK');
  },
  { credentials: 3 },
);
