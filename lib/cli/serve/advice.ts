// Settings that are valid, and yet would surprise whoever has made them.
import { realpathSync, type Stats, statSync } from 'node:fs';

import { type Account } from '../../auth/account.js';
import { invalidValue, printable } from '../../base/errors.js';
import { actsAsCallers } from '../../server/auth/principal.js';
import { type ExportSettings, type ServerSettings } from '../../server/options.js';
import { stationInside } from '../../server/own-files.js';

const ENTER = 0o1;
const WRITE = 0o2;

type Directory = ExportSettings & { root: string; real: string; stats: Stats };

function realPathOf(path: string): string | undefined {
  try {
    return realpathSync.native(path);
  } catch {
    // Only advice depends on this. `serve()` reports an export that cannot be opened.
    return undefined;
  }
}

function directoriesOf({ exports }: ServerSettings): Directory[] {
  return (exports instanceof Map ? [...exports.values()] : [exports]).flatMap((settings) => {
    if (!('root' in settings)) return [];
    const real = realPathOf(settings.root);
    return real ? [{ ...settings, real, stats: statSync(real) }] : [];
  });
}

/** By the mode alone. The directories above do not count, since the server holds this one open. */
function rightsOf({ uid, gid, groups = [] }: Account, stats: Stats): number {
  if (uid === 0) return ENTER | WRITE;
  if (uid === stats.uid) return stats.mode >> 6;
  return [gid, ...groups].includes(stats.gid) ? stats.mode >> 3 : stats.mode;
}

function anonymousAdvice(directory: Directory, admitsAnyone: boolean): string | undefined {
  const { root, stats, anonymous, rootSquash, readOnly } = directory;
  if (admitsAnyone && !rootSquash) return undefined; // then nobody acts as that user
  const rights = rightsOf(anonymous, stats);
  const mayEnter = (rights & ENTER) !== 0;
  if (mayEnter && (!admitsAnyone || readOnly || (rights & WRITE) !== 0)) return undefined;
  const who = admitsAnyone
    ? 'root and callers from other hosts'
    : `${rootSquash ? 'root and ' : ''}users with no account here`;
  const remedies = [
    'change its owner or mode',
    `set ${admitsAnyone ? '"anonymous"' : '"anonymous" or "auth.users"'} in a --config file`,
    ...(mayEnter ? ['give --read-only'] : []),
    ...(rootSquash ? [`give --no-root-squash${admitsAnyone ? '' : ' for root'}`] : []),
  ];
  return (
    `${who} act as ${anonymous.uid}:${anonymous.gid}, who cannot ` +
    `${mayEnter ? 'write to' : 'enter'} '${root}'; ${remedies.join(', or ')}`
  );
}

/** Gives warnings. Throws if clients could fetch the TLS key, as serve() does for its own secrets. */
export function inspectExports(
  settings: ServerSettings,
  files: { config: string | undefined; tlsKey: string | undefined; authorities: string[] },
): string[] {
  const { auth } = settings;
  if (auth === undefined) return []; // only the owner of all these gets in
  const directories = directoriesOf(settings);
  const exportWith = (path: string | undefined, among = directories): Directory | undefined =>
    among.find(({ real }) => path !== undefined && stationInside(real, path) !== undefined);
  const writable = directories.filter(({ readOnly }) => !readOnly);
  const [withKey, withConfig] = [exportWith(files.tlsKey), exportWith(files.config)];
  if (withKey) {
    throw invalidValue(
      `The TLS key lies inside the export '${printable(withKey.root)}', where clients could read it. Move it out`,
    );
  }
  return [
    directories.some(({ real }) => real === '/')
      ? "exporting '/' puts the server's own keys, passwords and state within reach of clients"
      : undefined,
    withConfig &&
      `the configuration file lies inside the export '${withConfig.root}', within reach of clients; move it out`,
    ...files.authorities
      .filter((path) => exportWith(path, writable))
      .map((path) => `'${path}' says who gets in, and lies inside a writable export; move it out`),
    ...(actsAsCallers() ? directories.map((each) => anonymousAdvice(each, auth === 'none')) : []),
  ].filter((warning) => warning !== undefined);
}
