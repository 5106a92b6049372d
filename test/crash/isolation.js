import t from 'tap';

import { needs, needsRoot } from '../support/environment.js';
import { runSuite } from '../support/fixtures.js';
import { TIME_LIMIT_MS } from './settings.js';

/**
 * Runs `suite` in a process with mount and network namespaces of its own, so that whatever becomes
 * of it, it leaves no mount or interface behind.
 */
export async function isolated(file, packages, suite) {
  t.setTimeout(TIME_LIMIT_MS);
  const skip = needsRoot() || needs({ iproute2: 'ip', ...packages });
  if (skip) return t.skip(file, { skip });
  if (process.env.CRASH_ISOLATED) return suite();
  const script = 'ip link set lo up && exec "$@"';
  const args = ['--mount', '--net', 'sh', '-c', script, 'sh', process.execPath, file];
  const env = { CRASH_ISOLATED: '1', PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
  return runSuite(t, 'in namespaces', 'unshare', args, env, TIME_LIMIT_MS);
}
