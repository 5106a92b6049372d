// The process that background.ts starts. Its argument is only for `ps` to show.
import { once } from 'node:events';

import { doNothing } from '../../base/abort.js';
import { ExitStatus, Failure } from '../failure.js';
import { type Order, type Report } from './background.js';
import { serveMount } from './serving.js';

function report(news: Report): Promise<unknown> {
  return new Promise((resolve) => process.send?.(news, resolve));
}

// A log that cannot be written must not end the mount. The exit status and the report still tell.
process.stderr.on('error', doNothing);
const [{ plan, outlastsUs }] = (await once(process, 'message')) as [Order];
const stop = outlastsUs
  ? undefined
  : Promise.race([once(process, 'message'), once(process, 'disconnect')]);
try {
  const outcome = await serveMount(plan, (path) => void report({ path }), stop);
  await report({ outcome });
  process.exit(outcome.isClean ? 0 : ExitStatus.FAILED);
} catch (error) {
  if (!(error instanceof Failure)) throw error;
  await report({ shown: error.subject.shown, reason: error.reason });
  process.exit(ExitStatus.FAILED);
}
