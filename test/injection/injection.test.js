// Fails each system call of each kind of change in turn, on the real directory store and journal.
import { setTimeout as sleep } from 'node:timers/promises';

import t from 'tap';

import { MortalServer } from '../crash/mortal-server.js';
import { OPERATIONS } from '../crash/operations.js';
import { Scene } from '../crash/scene.js';
import { TRANSPORTS } from '../support/environment.js';
import { prepareInjection } from './injector.js';
import { checkOutcome } from './verdict.js';

const CODES = ['ENOSPC', 'EIO', 'EACCES', 'EMFILE'];
const SLOTS = 48;
/** A change that waits for its journal to work again is healed, or killed, after this long. */
const PATIENCE_MS = 300;
const IS_FULL = process.env.INJECTION_FULL === '1';

t.setTimeout(IS_FULL ? 3600_000 : 900_000);

async function startRig(t) {
  const { slots, options, control } = prepareInjection(t, SLOTS);
  const server = await new MortalServer(t, options).start();
  const rival = await server.connect({ clientId: 'rival' });
  const casts = await Promise.all(
    slots.map(async (slot) => {
      const [clientId, transport] = [
        String(slot.index),
        TRANSPORTS.at(slot.index % TRANSPORTS.length),
      ];
      const client = await server.connect({ clientId, transport });
      return { slot, client, clientId, rival, prefix: `/${slot.index}/` };
    }),
  );
  return { server, casts, control };
}

/** Runs up to one trial in each slot, side by side, and adds `calls` and a `verdict` to each. */
async function runRound({ server, casts, control }, trials, kills) {
  const scenes = trials.map(
    ({ name }, at) => new Scene(casts[at].slot.root, OPERATIONS[name], casts[at]),
  );
  await Promise.all([kills && server.prepare(), ...scenes.map((scene) => scene.prepare())]);
  if (kills) await server.withholdReplies(control);
  const returned = scenes.map(async (scene, at) => {
    scene.slot.arm(trials[at]);
    await scene.call();
    trials[at].calls = scene.slot.calls();
  });
  const hasFired = async ({ slot }, at) => {
    while (!slot.hasFired && !trials[at].calls) await sleep(5);
  };
  await Promise.all(scenes.map(hasFired));
  await Promise.race([Promise.all(returned), sleep(kills ? PATIENCE_MS / 3 : PATIENCE_MS)]);
  if (kills) await server.kill();
  for (const { slot } of scenes) slot.heal();
  if (kills) {
    await server.start({ onlyClient: 'rival' });
    await Promise.all(scenes.map((scene, at) => trials[at].calls ?? scene.meanwhile()));
    await server.admitAll();
  }
  await Promise.all(returned);
  await Promise.all(
    scenes.map(async (scene, at) => {
      trials[at].verdict = await checkOutcome(scene, trials[at]).catch((error) => error);
      scene.slot.arm({});
    }),
  );
}

async function runAll(rig, trials, kills) {
  for (let at = 0; at < trials.length; at += SLOTS)
    await runRound(rig, trials.slice(at, at + SLOTS), kills);
  return trials;
}

function describe({ name, step, code, calls, verdict }) {
  const { where, name: call } = calls.find(({ outcome }) => outcome === 'injected') ?? {};
  return `${name}, ${code} at call ${step} (${call} in the ${where}): ${verdict.message.slice(0, 300)}`;
}

const MODES = [
  { kills: false, persists: false },
  { kills: true, persists: true },
  ...(IS_FULL
    ? [
        { kills: false, persists: true },
        { kills: true, persists: false },
      ]
    : []),
];

for (const { kills, persists } of MODES) {
  const title = `a call fails ${persists ? 'from then on' : 'once'}${kills ? ', and the server is killed before it replies' : ''}`;
  await t.test(title, async (t) => {
    const rig = await startRig(t);
    const healthy = await runAll(
      rig,
      Object.keys(OPERATIONS).map((name) => ({ name })),
      false,
    );
    t.same(new Set(healthy.map(({ verdict }) => verdict)), new Set(['done']), 'with no failure');

    const trials = healthy.flatMap(({ name, calls }) =>
      calls.flatMap((_, at) => {
        // A restart takes time, so with kills the codes take turns unless all are asked for.
        const codes = kills && !IS_FULL ? [CODES[at % CODES.length]] : CODES;
        return codes.map((code) => ({ name, step: at + 1, code, persists }));
      }),
    );
    await runAll(rig, trials, kills);

    const wrong = trials.filter(({ verdict }) => verdict instanceof Error);
    t.same(wrong.map(describe), [], `${wrong.length} of ${trials.length} trials break a guarantee`);
    const injected = trials.flatMap(({ calls }) =>
      calls.filter(({ outcome }) => outcome === 'injected'),
    );
    const kinds = new Set(injected.map(({ where, name }) => `${where} ${name}`));
    const essential = [
      'state write',
      'state sync',
      'export sync',
      'export open',
      'export unlink',
      'export append',
    ];
    t.same(
      essential.filter((kind) => !kinds.has(kind)),
      [],
      `failed: ${[...kinds].join(', ')}`,
    );
    const count = (verdict) => trials.filter((trial) => trial.verdict === verdict).length;
    t.comment(['done', 'refused', 'in doubt'].map((each) => `${count(each)} ${each}`).join(', '));
  });
}
