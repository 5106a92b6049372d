// The server of `dafs bench` without a URL, in a process of its own. It tells its parent its URL,
// and cleans up when that has gone, however it went.
import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';

import { doNothing } from '../../base/abort.js';
import { asError } from '../../base/errors.js';
import { serve } from '../../serve.js';

export type Greeting = { url: string } | { problem: string };

const parentGone = new Promise((resolve) => {
  if (process.connected) process.once('disconnect', resolve);
  else resolve(undefined);
});
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, doNothing);

function greet(greeting: Greeting): void {
  // If this cannot be sent the parent has gone, and this process cleans up and ends.
  process.send?.(greeting, doNothing);
}

let work: string | undefined;
try {
  work = await mkdtemp(`${tmpdir()}/dafs-bench-`);
  await mkdir(`${work}/export`);
  const server = await serve({ root: `${work}/export`, stateDir: `${work}/state`, port: 0 });
  greet({ url: server.url });
  await parentGone;
  await server.close();
} catch (error) {
  greet({ problem: asError(error).message });
} finally {
  if (work !== undefined) await rm(work, { recursive: true, force: true });
}
