import t from 'tap';

import { TRANSPORTS } from '../support/environment.js';
import { MortalServer } from './mortal-server.js';
import { OPERATIONS } from './operations.js';
import { Scene } from './scene.js';
import { TIME_LIMIT_MS } from './settings.js';
import { sweep } from './sweep.js';

t.setTimeout(TIME_LIMIT_MS);

await t.test('a change is made once, at whichever step the server is killed', async (t) => {
  await sweep(t, await new MortalServer(t).start(), { transports: TRANSPORTS, lanes: 5 });
});

await t.test('a rollback is finished, however often the server is killed in it', async (t) => {
  const server = await new MortalServer(t).start();
  const client = await server.connect({ clientId: 'alice' });
  const scene = new Scene(server.root, OPERATIONS.rollback, { client });
  await scene.prepare();
  await server.stopAt({ alice: 'after truncate' });
  scene.call();
  await server.died();

  const stops = [];
  const starts = (step) => server.start({ steps: { start: step } }).catch(() => false);
  while (!(await starts(stops.length + 1))) stops.push((await server.died()).start);
  t.has(stops, ['after truncate', 'after write', 'after write'], stops.join(', '));
  await t.resolves(scene.check());
});
