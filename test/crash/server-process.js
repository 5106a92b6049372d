// The process that mortal-server.js starts. It loads, and then does as its messages say.
import { openSync } from 'node:fs';

import { nameOf } from '../../dist/server/clients/known-client.js';
import { Clients } from '../../dist/server/clients/clients.js';
import { Responses } from '../../dist/server/once/responses.js';
import { serve } from '../../dist/serve.js';
import { Session } from '../../dist/server/session.js';
import { DirectoryStore } from '../../dist/storage/directory/directory-store.js';
import { hasFired } from '../injection/slot-record.js';
import { excuse, stopAt, watchSteps } from './steps.js';

/** Ways to break the server, which show that a check can fail. */
const DEFECTS = {
  noResponseCache() {
    Responses.prototype.get = () => undefined;
  },
  noSync() {
    DirectoryStore.prototype.commit = async function (file) {
      return this.verifierOf(file);
    };
  },
};

let server;
let admitAll;
let isWatching = false;

function admitOnly(clientId) {
  const { join } = Clients.prototype;
  const admitted = new Promise((resolve) => (admitAll = resolve));
  Clients.prototype.join = async function (session, introduction, ...rest) {
    if (!nameOf(introduction.key).startsWith(clientId)) await admitted;
    return join.call(this, session, introduction, ...rest);
  };
}

const commands = {
  async serve({ options, defect, logsOnlyFaults, onlyClient }) {
    if (logsOnlyFaults)
      options.onLog = ({ event, error }) => event === 'fault' && console.error(error);
    if (defect) DEFECTS[defect]();
    if (onlyClient) admitOnly(onlyClient);
    server = await serve(options);
    return server.url;
  },
  stopAt(steps) {
    if (!isWatching) watchSteps();
    isWatching = true;
    stopAt(steps);
  },
  async dieAt({ module, name, method, when, skipped = 0 }) {
    const { prototype } = (await import(`../../dist/${module}.js`))[name];
    const original = prototype[method];
    prototype[method] = async function (...args) {
      const isDue = skipped-- === 0;
      if (isDue && when === 'before') process.kill(process.pid, 'SIGKILL');
      const result = await original.apply(this, args);
      if (isDue) process.kill(process.pid, 'SIGKILL');
      return result;
    };
  },
  withholdReplies(path) {
    const control = openSync(path);
    const { respond } = Session.prototype;
    Session.prototype.respond = function (...args) {
      const slot = Number(this.client && nameOf(this.client.key));
      if (Number.isNaN(slot) || !hasFired(control, slot)) respond.apply(this, args);
    };
  },
  excuse,
  admitAll: () => admitAll(),
  stats: () => server.stats(),
};

// That another server of its cell is away is no failure of this one.
const [usual] = process.listeners('warning');
process.removeAllListeners('warning').on('warning', (warning) => {
  if (warning.name !== 'DafsCellWarning') usual(warning);
});
process.on('message', async ({ id, command, argument }) => {
  process.send({ id, result: await commands[command](argument) });
});
process.on('disconnect', () => process.exit(1));
process.send({ id: 0 });
