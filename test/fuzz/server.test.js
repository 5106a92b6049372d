// Damaged requests against a live server, before and after authentication. Each seed has a server of
// its own, with two exports to damage and one that belongs to a bystander. Half are in a cell.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';

import { createCell } from 'dafs-native';
import t from 'tap';

import { fileAttributes } from '../../dist/protocol/attributes.js';
import { startClient, startServer, temporaryDirectory } from '../support/fixtures.js';
import { alone, encode, procedures } from '../support/layouts.js';
import { mutate, noise } from './mutate.js';
import { Samples } from './samples.js';
import { forEachSeed, IS_USUAL_RUN, unlessHung } from './seeds.js';
import { WildClient } from './wild-client.js';

const NAMES = Object.keys(procedures);
const OPENINGS = NAMES.filter((name) =>
  /^CLIENT_|^CONNECT_BIND|_TRANSPORT|SECINFO|^JOIN_|CELL_CALL/.test(name),
);
const REQUESTS_PER_SEED = 600;

/** Anyone may change all of it, so that only the server stands between a request and `outside`. */
function makeTree(scope) {
  const top = temporaryDirectory(scope);
  const [outside, disk] = [`${top}/outside`, `${top}/outside/disk`];
  for (const path of [`${disk}/directory`, `${top}/quiet`]) fs.mkdirSync(path, { recursive: true });
  for (const path of [`${outside}/secret`, `${disk}/file`]) fs.writeFileSync(path, 'contents');
  fs.symlinkSync(outside, `${disk}/way-out`);
  fs.symlinkSync('../secret', `${disk}/link-out`);
  const openUp = `chmod -R a+rwX "$0"`;
  execFileSync('sh', ['-c', `mkfifo "$1/fifo" && ${openUp}`, top, disk]);
  if (process.getuid() !== 0) scope.teardown(() => execFileSync('sh', ['-c', openUp, top]));
  const describeOutside = () =>
    [outside, `${outside}/secret`].map((path) => {
      const { ctimeNs, mode, size, nlink } = fs.lstatSync(path, { bigint: true });
      return { ctimeNs, mode, size, nlink, names: fs.readdirSync(outside) };
    });
  return { top, disk, describeOutside };
}

async function startScene(scope, isInCell) {
  const { top, disk, describeOutside } = makeTree(scope);
  const cell = isInCell ? await createCell(`${top}/cell.json`, { name: 'new' }) : undefined;
  const local = `uid:${process.getuid()}`;
  const { url } = await startServer(scope, {
    host: '127.0.0.1',
    stateDir: `${top}/state`,
    leaseMs: 3_600_000,
    cell: cell && `${top}/cell.json`,
    exports: {
      disk,
      memory: { memory: { maxBytes: 2 ** 23 } },
      quiet: { root: `${top}/quiet`, access: { write: ['bystander'] } },
    },
    auth: {
      local: true,
      trusted: [local],
      authenticate: async ({ receive }) =>
        String(await receive()) === 'me' ? 'bystander' : 'guest',
    },
  });
  await cell?.add('inner', `${url}/disk/directory`);
  await cell?.attach('inner', 'file');
  await cell?.close();
  const auth = { authenticate: ({ send }) => send(Buffer.from('me')) };
  return {
    url,
    cellId: cell && JSON.parse(fs.readFileSync(`${top}/cell.json`)).id,
    describeOutside,
    bystander: await startClient(scope, `${url}/quiet`, { auth, transport: 'tcp' }),
  };
}

class Campaign {
  clients = [];

  constructor(random, { url, bystander, cellId }, succeeded) {
    Object.assign(this, { random, url, bystander, succeeded, samples: new Samples(random) });
    if (cellId) this.samples.known.cellId.push(cellId);
  }

  async run() {
    const { random, clients } = this;
    for (let count = 0; count < REQUESTS_PER_SEED; count++) {
      random.begin(count);
      // Two that are authenticated, so that they can be in each other's way, and a stranger.
      const index = random.pick([0, 0, 0, 0, 1, 1, 2]);
      if (!clients[index] || clients[index].isClosed) clients[index] = await this.#arrive(index);
      const client = clients[index];
      random.begin(`request ${count}`);
      const name = random.pick(index === 2 && !random.oneIn(4) ? OPENINGS : NAMES);
      const status = await this.#sendDamaged(client, name);
      const isOver = ['ILLEGAL_STATE', 'FENCED'].includes(status) || name === 'DISCONNECT';
      if (random.oneIn(isOver ? 3 : 100)) await client.close();
      if (client.isClosed) await this.#letServerCatchUp();
    }
  }

  /** By the end of two round trips it has seen all that was sent before, and we its answers. */
  async #letServerCatchUp() {
    for (let count = 0; count < 2; count++) await this.bystander.statfs('/').then(nextTurn);
  }

  async #arrive(index) {
    const client = new WildClient(this.url, this.random.oneIn(2));
    client.opens = [];
    if (index === 2) return client;
    const call = async (name, given) =>
      (await this.#send(client, name, this.#encode(client, name, given))).result;
    const clientName = `client ${index}`;
    const terms = { clientName, clientVerifier: String(this.random.below(2)), credits: 8 };
    await call('CLIENT_CONNECT_AUTH', { ...terms, maxCredentials: 4, auth: { type: 'default' } });
    const root = await call('GET_ROOT_HANDLE');
    for (const name of root ? ['disk', 'memory'] : []) {
      const found = await call('LOOKUP', { file: root.file, path: [name] });
      if (!found) continue;
      const how = { type: 'unchecked', attributes: fileAttributes.blockOf({ mode: 0o666 }) };
      await call('OPEN', {
        claim: { type: 'path', file: found.file, path: ['file'] },
        creation: { type: 'create', how },
        ...{ access: 3, deny: 0, denyDelete: false, shareKeyType: 0 },
      });
      await call('LOOKUP', { file: found.file, path: [this.random.pick(['way-out', 'link-out'])] });
    }
    return client;
  }

  #encode(client, name, given) {
    this.samples.known.opens = client.opens;
    const value = Object.assign(this.samples.valueFor(`${name}.arguments`), given);
    return encode(procedures[name].arguments, value, client.little);
  }

  async #sendDamaged(client, name) {
    const { random } = this;
    const { little } = client;
    const damage = (bytes) => (random.oneIn(3) ? bytes : mutate(random, bytes, little));
    const body = random.oneIn(30) ? noise(random, little) : damage(this.#encode(client, name));
    client.memory = damage(encode(alone(fileAttributes), this.samples.attributes(), little));
    const options = {};
    if (random.oneIn(20)) options.chainFlags = random.pick([1, 2, 3, 5, 0x0a, 0x1a, 0x1b]);
    if (random.oneIn(20)) options.credential = random.below(3);
    if (random.oneIn(20)) {
      options.tamper = (message) =>
        Buffer.concat([mutate(random, message.subarray(0, 40), little), message.subarray(40)]);
    }
    return (await this.#send(client, name, body, options)).status;
  }

  async #send(client, name, body, options) {
    const what = `${name} ${body.toString('hex')} (${client.little ? 'little' : 'big'}-endian)`;
    const reply = client.call(name, body, options);
    if (client.mayWait && !(await Promise.race([reply, this.#letServerCatchUp()])))
      await client.close();
    const { status, result } = await unlessHung(reply, what);
    assert.notEqual(status, 'SERVERFAULT', what);
    if (status === 'OK') this.succeeded.add(name);

    const { known } = this.samples;
    for (const field of ['file', 'sessionId', 'token', 'cellId'])
      if (result?.[field]) known[field].push(result[field]);
    if (result?.stateId) client.opens.push({ file: result.file, stateId: result.stateId });
    return { status, result };
  }
}

t.test('damaged requests harm nobody else', async (t) => {
  const succeeded = new Set();
  await forEachSeed(t, 8, async (random, scope) => {
    const scene = await startScene(scope, random.oneIn(2));
    const { describeOutside, bystander } = scene;
    const before = describeOutside();
    const file = await bystander.open('mine', 'w+');
    await file.write('before');
    const lock = await file.lock();

    const campaign = new Campaign(random, scene, succeeded);
    scope.teardown(() => Promise.all(campaign.clients.map((client) => client.close())));
    await campaign.run();

    await unlessHung(file.write(' and after'), 'the bystander');
    assert.equal(await bystander.readFile('mine', 'utf8'), 'before and after');
    assert.deepEqual(await bystander.readdir('/'), ['mine']);
    assert.ok(!lock.signal.aborted && bystander.stats().reconnects === 0, 'it was left in peace');
    assert.deepEqual(describeOutside(), before);
  });

  if (IS_USUAL_RUN)
    t.ok(succeeded.size >= 45, `${succeeded.size} of ${NAMES.length} procedures were carried out`);
});
