// Of all who run this, one at a time is the leader, and continues the numbers in the file `ledger`.
//
//   node candidate.js dafs://host[:port][/directory] NAME
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';

import { connect, DafsError } from 'dafs-native';

/** @import { Client, DafsFile } from 'dafs-native' */

const [url, name] = process.argv.slice(2);
if (!url || !name) {
  console.error('usage: node candidate.js dafs://host[:port][/directory] NAME');
  process.exit(2);
}

/**
 * @param {string[]} codes
 * @returns {(error: unknown) => void} For `catch`: passes over errors with these codes.
 */
const ignoring =
  (...codes) =>
  (error) => {
    if (!(error instanceof DafsError && codes.includes(error.code))) throw error;
  };

/**
 * Shuts earlier leaders out of the ledger: one that is frozen does not know that it has lost the
 * lock. We may freeze too, so the order matters. The write fails if the lock is no longer ours. If
 * it succeeds, each later leader will find us on the list, and none of them is in `earlier`.
 * @param {Client} client
 * @param {DafsFile} seat The locked file.
 * @param {string} id
 * @returns {Promise<void>}
 */
async function takeOver(client, seat, id) {
  await client.fence('ledger', { allow: [id] });
  const earlier = (await client.getFence('ledger'))?.filter((other) => other !== id) ?? [];
  await seat.truncate();
  await seat.write(`${id}\n`, 0);
  await client.fence('ledger', { deny: earlier });
}

/**
 * The leader's work. It counts in memory, so two leaders at once would write a number twice.
 * @param {Client} client
 * @param {AbortSignal} lost
 * @returns {Promise<void>}
 */
async function lead(client, lost) {
  const ledger = await client.open('ledger', 'a+');
  let number = (await ledger.readFile('utf8')).split('\n').length;
  while (!lost.aborted) {
    await ledger.append(`${number++} ${name}\n`);
    await sleep(100);
  }
}

for (;;) {
  // A new id for each term, so that shutting out an old term never shuts out a new one.
  const id = `${name}-${randomUUID().slice(0, 8)}`;
  const client = await connect(url, { clientId: id });
  try {
    await client.writeFile('ledger', '', { flag: 'wx' }).catch(ignoring('EEXIST', 'EFENCED'));
    const seat = await client.open('leader', client.constants.O_RDWR | client.constants.O_CREAT);
    console.log(`${name} waits`);
    const lock = await seat.lock({ wait: true });
    await takeOver(client, seat, id);
    console.log(`${name} leads`);
    await lead(client, lock.signal);
  } catch (error) {
    ignoring('ELOCKLOST', 'EFENCED')(error);
  }
  console.log(`${name} was deposed`);
  await client.close().catch(ignoring('ELOCKLOST', 'EFENCED'));
}
