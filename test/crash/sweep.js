// Crashes a server at the first step of each operation, then at the second, until none is left.
// To save starts, all operations share each crash, unless the settings say otherwise.
import { OPERATIONS } from './operations.js';
import { Scene } from './scene.js';
import { IS_ALONE } from './settings.js';

async function crashOnce(t, server, actors, disk) {
  const scenes = actors.map((actor) => new Scene(server.root, OPERATIONS[actor.name], actor));
  disk?.sync();
  await Promise.all([server.prepare(), ...scenes.map((scene) => scene.prepare())]);
  await server.stopAt(Object.fromEntries(actors.map(({ clientId, step }) => [clientId, step])));
  for (const scene of scenes) scene.call().then(() => server.excuse(scene.clientId));
  const stops = await server.died();
  disk?.cutPower();

  await server.start({ onlyClient: 'rival' });
  await Promise.all(scenes.map((scene) => scene.meanwhile()));
  await server.admitAll();
  const checks = await Promise.allSettled(scenes.map((scene) => scene.check()));
  for (const [index, { clientId, step }] of actors.entries()) {
    const title = `${clientId}: ${step}, ${stops[clientId] ?? 'when it has returned'}`;
    t.equal(checks[index].reason?.message.slice(0, 1000), undefined, title);
  }
  return stops;
}

/** Each operation has `lanes` clients, which take turns at its steps and at the `transports`. */
export async function sweep(t, server, { transports, lanes, disk }) {
  const rival = await server.connect({ clientId: 'rival' });
  const all = [];
  for (const [index, name] of Object.keys(OPERATIONS).entries()) {
    for (let lane = 0; lane < lanes; lane++) {
      const transport = transports[(index + lane) % transports.length];
      const clientId = `${name} on ${transport} (${lane})`;
      const client = await server.connect({ clientId, transport });
      all.push({ name, client, clientId, rival, step: lane + 1 });
    }
  }
  let crashes = 0;
  for (let actors of IS_ALONE ? all.map((actor) => [actor]) : [all]) {
    for (; actors.length > 0; crashes++) {
      const stops = await crashOnce(t, server, actors, disk);
      for (const actor of actors) actor.step += lanes;
      actors = actors.filter(({ clientId }) => stops[clientId]);
    }
  }
  const stepless = all.filter(({ step }) => step <= 2 * lanes).map(({ clientId }) => clientId);
  t.same(stepless, [], `each client was stopped in one of the ${crashes} crashes`);
}
