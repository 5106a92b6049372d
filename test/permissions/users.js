// Many users in one process: the server believes whatever name a client gives.
import { chmodSync } from 'node:fs';

import { startClient, startServer, temporaryDirectory } from '../support/fixtures.js';
import { dialRaw } from '../support/raw-client.js';
import { layout } from '../support/raw-codec.js';

export const [STAFF, AUDIT, NOBODY] = [52001, 52002, 65534];

export const USERS = {
  root: { uid: 0, gid: 0, groups: [] },
  alice: { uid: 51001, gid: 51001, groups: [STAFF] },
  bob: { uid: 51002, gid: 51002, groups: [STAFF, AUDIT] },
  carol: { uid: 51003, gid: 51003, groups: [] },
  /** Is in root's group. */
  wheel: { uid: 51004, gid: 0, groups: [0, STAFF] },
  /** Is root, in another group. */
  operator: { uid: 0, gid: STAFF, groups: [] },
};

/** A name that is not among USERS has no account. */
export async function authenticate({ receive }) {
  const name = String(await receive());
  return USERS[name] ? { name, ...USERS[name] } : name;
}

export function as(name, others) {
  return { authenticate: ({ send }) => send(Buffer.from(name)), ...others };
}

/** One in which every user may make files. */
export function sharedDirectory(t, mode = 0o777) {
  const directory = temporaryDirectory(t);
  chmodSync(directory, mode);
  return directory;
}

/** The options of an empty export, for each store. */
export const STORES = {
  directory: (t) => ({ root: sharedDirectory(t, 0o1777) }),
  memory: () => ({ memory: true }),
};

const CUSTOM_AUTH = layout('type:u32@0 messages:strings@4', 16);

/** A server with `join(name, options)` for a client of that user, and `joinRaw(name, terms)`. */
export async function startSite(t, { auth, ...options } = {}) {
  const settings = { host: '127.0.0.1', rootSquash: false, auth: { authenticate, ...auth } };
  const started = await startServer(t, { ...settings, ...options });
  const join = (name, { actAs, url = started.url, ...others } = {}) =>
    startClient(t, url, { auth: as(name, { actAs }), ...others });
  const joinRaw = async (name, terms) => {
    const client = await dialRaw(t, started.url);
    await client.connect({ maxResponseBytes: 8192, ...terms }, { procedure: 'CLIENT_CONNECT' });
    await client.ok('CLIENT_AUTH', CUSTOM_AUTH.encode({ type: 1000, messages: [name] }, true));
    client.root = (await client.call('GET_ROOT_HANDLE')).file;
    return client;
  };
  return { ...started, join, joinRaw };
}

/** 'ok', or the error's code. */
export const codeOf = (promise) =>
  promise.then(
    () => 'ok',
    (error) => error.code ?? error,
  );

export async function idsOf(client, path) {
  const { uid, gid } = await client.lstat(path);
  return [uid, gid];
}

export async function modeOf(client, path) {
  return ((await client.lstat(path)).mode & 0o7777).toString(8);
}

/** The ids that a file gets if this client makes it. */
export async function makerOf(client, directory = '') {
  const path = `${directory}/${crypto.randomUUID()}`;
  await client.writeFile(path, '');
  return idsOf(client, path);
}
