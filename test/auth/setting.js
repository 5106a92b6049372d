// What the tests of authentication have in common.
import { randomBytes, scryptSync } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, writeFileSync } from 'node:fs';
import { connect as connectTcp, createServer } from 'node:net';
import { join } from 'node:path';

import { connect, serve } from 'dafs-native';

import { runModule, startServer, temporaryDirectory } from '../support/fixtures.js';

export const LOCAL_TRANSPORTS = ['shm', 'tcp'];

/** A directory that every user may enter and write. */
export function openDirectory(t) {
  const directory = temporaryDirectory(t);
  chmodSync(directory, 0o777);
  return directory;
}

/** A server on loopback with a directory that is open to all. `restart` keeps the port. */
export async function startWith(t, options) {
  const settings = { root: openDirectory(t), host: '127.0.0.1', auth: undefined, ...options };
  const started = await startServer(t, settings);
  const port = Number(new URL(started.url).port);
  t.teardown(() => started.server.close());
  started.restart = async (changes) => {
    await started.server.close();
    started.server = await serve({ ...settings, port, ...changes });
  };
  return started;
}

/** A line of a password file, with a hash that costs next to nothing. */
export function lineFor(user, password) {
  const salt = randomBytes(16);
  const key = scryptSync(password.normalize(), salt, 32, { N: 4, r: 1, p: 1 });
  const encoded = [salt, key].map((part) => part.toString('base64').replace(/=+$/, ''));
  return `${user}:$scrypt$ln=2,r=1,p=1$${encoded.join('$')}\n`;
}

export function writePasswords(path, passwords) {
  const lines = Object.entries(passwords).map(([user, password]) => lineFor(user, password));
  writeFileSync(path, lines.join(''));
  return path;
}

export function passwordFileOf(t, passwords) {
  return writePasswords(join(temporaryDirectory(t), 'passwords'), passwords);
}

/** The transport of a client that got in and could work, or the error of one that did not. */
export async function attempt(url, options) {
  let client;
  try {
    client = await connect(url, options);
    await client.stat('/');
    return client.transport;
  } catch (error) {
    return error;
  } finally {
    await client?.close();
  }
}

/** Makes attempts of `[url, options]` in a process under `wrapper`. Gives transports and error codes. */
export async function attemptsUnder(wrapper, attempts, env) {
  const source = `
    import { connect } from 'dafs-native';
    for (const [url, options] of ${JSON.stringify(attempts)}) {
      try {
        const client = await connect(url, options);
        await client.stat('/');
        console.log(client.transport);
        await client.close();
      } catch (error) {
        console.log(error.code);
      }
    }`;
  const { stdout, stderr, status } = await runModule(source, { wrapper, env });
  if (status !== 0) throw new Error(`the client has failed: ${stderr}`);
  return stdout.trim().split('\n');
}

export const asUser = (id) => ['setpriv', `--reuid=${id}`, `--regid=${id}`, '--clear-groups'];

/** What the servers of this process warn of until the test ends, instead of printing it. */
export function collectWarnings(t) {
  const warnings = [];
  const printers = process.listeners('warning');
  process.removeAllListeners('warning').on('warning', (warning) => warnings.push(warning));
  t.teardown(() => {
    process.removeAllListeners('warning');
    for (const printer of printers) process.on('warning', printer);
  });
  return warnings;
}

/** Passes connections on to a server, and keeps all that goes either way. `alter` may change it. */
export async function startTap(t, serverUrl, host = '127.0.0.1', alter = () => {}) {
  const url = new URL(serverUrl);
  const target = { host: url.hostname, port: Number(url.port), noDelay: true };
  const [chunks, sockets] = [[], []];
  const tap = createServer({ noDelay: true }, (near) => {
    const far = connectTcp(target);
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.push(from);
      from.on('data', (data) => chunks.push(data)).on('error', () => to.destroy());
      from.on('data', alter).pipe(to);
    }
  });
  await once(tap.listen(0, host), 'listening');
  t.teardown(() => {
    for (const socket of sockets) socket.destroy();
    tap.close();
  });
  return {
    url: `${url.protocol}//${host}:${tap.address().port}`,
    seen: () => Buffer.concat(chunks),
  };
}

/** Moves data by an asynchronous batch, and tells whether the server reported it on a back channel. */
export async function usesBackChannel(client, server) {
  const file = await client.open('batch', 'w+');
  const { notices } = server.stats();
  const request = { file, op: 'write', ranges: [{ position: 0, length: 3 }] };
  const written = await client
    .submitBatch([{ ...request, buffers: [Buffer.from('abc')] }])[0]
    .wait();
  await file.close();
  await client.unlink('batch');
  return written === 3 && server.stats().notices > notices;
}

export async function timed(work) {
  const start = performance.now();
  const outcome = await work();
  // Node's timers count whole milliseconds, from a time that was read a little earlier.
  return { outcome, ms: performance.now() - start + 20 };
}
