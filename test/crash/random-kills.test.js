import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { MortalServer } from './mortal-server.js';
import { KILLS, SEED, TIME_LIMIT_MS } from './settings.js';
import { Workload } from './workload.js';

const UNUSUAL = { byteOrder: 'big', checksums: true };

t.setTimeout(TIME_LIMIT_MS);

await t.test(`every change is made once through ${KILLS} kills, with seed ${SEED}`, async (t) => {
  const server = await new MortalServer(t).start();
  const workload = new Workload(server.root, SEED);
  let reconnections = 0;
  for (const [index, transport] of [...TRANSPORTS, ...TRANSPORTS].entries()) {
    const client = await server.connect({ transport, ...(index >= TRANSPORTS.length && UNUSUAL) });
    client.on('reconnect', () => reconnections++);
    await workload.add(client, `${transport}${index}`);
  }
  await workload.suffer(server, KILLS);
  t.same(await workload.audit(), []);
  t.ok(reconnections > 0);
  t.comment(JSON.stringify({ reconnections, ...workload.counts }));
});

await t.test('without the response cache, the audit finds a duplicate', async (t) => {
  const server = await new MortalServer(t, { defect: 'noResponseCache' }).start();
  const workload = new Workload(server.root, 1);
  await workload.add(await server.connect({ clientId: 'alice' }), 'alice', ['append']);
  await server.stopAt({ alice: 'after sync' });
  await workload.run(1);
  await server.died();
  await server.start();
  t.same(await workload.audit(), ['append alice.0.0 is duplicated']);
});
