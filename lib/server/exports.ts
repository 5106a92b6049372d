// Opens the exports, each with its state.
import { readFile, realpath, stat } from 'node:fs/promises';

import { type ByteString, toByteString } from '../base/byte-string.js';
import { type Clock } from '../base/clock.js';
import { DafsError } from '../base/errors.js';
import { type FileHandle } from '../protocol/types.js';
import { DiskShelf } from '../state/disk-shelf.js';
import { Journal } from '../state/journal.js';
import { chosenStateDirectory, defaultStateDirectory } from '../state/location.js';
import { DirectoryStore } from '../storage/directory/directory-store.js';
import { MemoryStore } from '../storage/memory/memory-store.js';
import { type Export, Namespace } from '../storage/namespace.js';
import { actsAsCallers } from './auth/principal.js';
import { type CoreParts } from './core.js';
import { checkUndoLogs } from './locks/lock-records.js';
import { type ExportSettings, type ServerSettings } from './options.js';
import { checkOutOfReach, secretFilesOf } from './own-files.js';
import { ExportState } from './state/export-state.js';
import { ServerState } from './state/server-state.js';
import { ExportMonitor } from './watch/export-monitor.js';
import { type Log } from './watch/log.js';

/** A server's one export has no name. */
type Named = [name: string | undefined, settings: ExportSettings];

/** CAP_SETGID and CAP_SETUID. */
const TO_CHANGE_IDS = (1 << 6) | (1 << 7);

async function realRootOf(path: string): Promise<string> {
  try {
    if (!(await stat(path)).isDirectory()) throw new DafsError('ENOTDIR');
    return await realpath(path);
  } catch (error) {
    throw new DafsError((error as DafsError).code, undefined, { syscall: 'export', path });
  }
}

async function stateDirectoriesOf(
  all: Named[],
  stateDir: string | undefined,
  secrets: readonly string[],
): Promise<Map<ExportSettings, string>> {
  const roots: string[] = [];
  const directories = new Map<ExportSettings, string>();
  for (const [name, settings] of all) {
    if (!('root' in settings)) continue;
    const root = await realRootOf(settings.root);
    directories.set(
      settings,
      stateDir === undefined
        ? defaultStateDirectory(root, roots.includes(root) ? name : '')
        : chosenStateDirectory(stateDir, name),
    );
    roots.push(root);
  }
  for (const directory of directories.values())
    checkOutOfReach(
      'The state directory',
      directory,
      roots,
      'Choose one outside with stateDir (--state-dir)',
    );
  for (const path of secrets) checkOutOfReach('The file', path, roots, 'Move it out');
  return directories;
}

async function loadState(path: string, clock: Clock): Promise<ExportState> {
  let shelf: DiskShelf | undefined;
  try {
    shelf = await DiskShelf.open(path);
    return new ExportState(await Journal.load(shelf, clock));
  } catch (error) {
    await shelf?.close();
    const { code } = error as NodeJS.ErrnoException;
    if (
      code === undefined ||
      (error instanceof DafsError && ['load', 'lock'].includes(error.syscall ?? 'load'))
    )
      throw error;
    const reason = `the state directory cannot be used (${new DafsError(code).reason}); choose another with stateDir (--state-dir)`;
    throw new DafsError(code, reason, { syscall: 'load', path, cause: error });
  }
}

/** As in a container that has dropped them. Only root's own calls can work then. */
async function warnUnlessIdsCanChange(log: Log): Promise<void> {
  // Without /proc there is nothing to go by, and only this warning is lost.
  const status = await readFile('/proc/self/status', 'latin1').catch(() => '');
  const [, lowBits = 'ff'] = /^CapEff:\s*\w*(\w\w)$/m.exec(status) ?? [];
  if ((parseInt(lowBits, 16) & TO_CHANGE_IDS) === TO_CHANGE_IDS) return;
  const reason =
    'a server that runs as root needs CAP_SETUID and CAP_SETGID to act as its callers, and so ' +
    'will refuse them with EPERM; give it both, or run it as another user';
  log.fault(new DafsError('EPERM', reason));
}

export async function openExports(
  server: ServerSettings,
  clock: Clock,
  log: Log,
): Promise<
  Pick<CoreParts, 'store' | 'rules' | 'state'> & { monitored: Map<ExportMonitor, DirectoryStore> }
> {
  const { exports, stateDir, auth } = server;
  const all: Named[] = exports instanceof Map ? [...exports] : [[undefined, exports]];
  const directories = await stateDirectoriesOf(all, stateDir, secretFilesOf(server));
  const hasUsers = auth !== undefined && actsAsCallers();
  if (hasUsers && directories.size > 0) await warnUnlessIdsCanChange(log);
  // As in a tmpfs, or else users other than the server's own could make nothing in it.
  const memoryMode = hasUsers ? 0o1777 : 0o755;
  const opened = new Map<ByteString, Export>();
  const states = new Map<FileHandle, ExportState>();
  const loaded: ExportState[] = [];
  const monitored = new Map<ExportMonitor, DirectoryStore>();
  const openStore = async (settings: ExportSettings): Promise<Export['store']> => {
    if (!('root' in settings)) return MemoryStore.empty(settings.maxBytes, memoryMode);
    const state = await loadState(directories.get(settings) as string, clock);
    loaded.push(state);
    await checkUndoLogs(state);
    const monitor = new ExportMonitor(settings.root, state.journal, clock, log);
    const store = await DirectoryStore.open(settings.root, state, monitor.notePresence);
    monitored.set(monitor, store);
    states.set(store.root, state);
    return store;
  };
  try {
    for (const [name = '', settings] of all)
      opened.set(toByteString(name), {
        store: await openStore(settings),
        readOnly: settings.readOnly,
        optimistic: settings.optimistic,
      });
  } catch (error) {
    for (const { store } of opened.values()) await store.close();
    for (const { journal } of loaded) await journal.close();
    throw error;
  }
  return {
    store: new Namespace(opened.get('') ?? opened),
    rules: new Map(all.map(([name = '', settings]) => [toByteString(name), settings])),
    state: new ServerState(states, clock),
    monitored,
  };
}
