// Tells the operator when the disk of an export, or of its state, is unsuitable, full, stalled or gone.
import { type Clock } from '../../base/clock.js';
import { asError, hasCode } from '../../base/errors.js';
import { type Journal } from '../../state/journal.js';
import { type Presence } from '../../storage/directory/calls.js';
import { type DirectoryStore } from '../../storage/directory/directory-store.js';
import { type Log } from './log.js';

const CHECK_MS = 5000;
/** A journal that fails again within this many checks is still in the same trouble. */
const QUIET_CHECKS = 12;

export class ExportMonitor {
  private presence: Presence = 'inPlace';
  private checksSinceFailure = Infinity;
  private readonly running = new Set<string>();
  private cancelTimer: (() => void) | undefined;

  constructor(
    /** The exported directory. */
    private readonly path: string,
    private readonly journal: Journal,
    private readonly clock: Clock,
    private readonly log: Log,
  ) {
    journal.onFailure = this.noteStateFailure;
  }

  /** Logs the known problems of the file systems, and then checks the directories regularly. */
  start(store: DirectoryStore): void {
    const { path, log } = this;
    for (const { mount, isSerious, reason } of store.caveats) {
      const message = `the export '${path}' uses ${mount.type} at '${mount.point}': ${reason}`;
      const fields = { export: path, path: mount.point, type: mount.type };
      log.write(isSerious ? 'warn' : 'info', 'file_system_unsuitable', message, fields);
    }
    this.schedule(store);
  }

  close(): void {
    this.cancelTimer?.();
  }

  readonly notePresence = (presence: Presence): void => {
    const { path, log } = this;
    if (presence === this.presence) return;
    this.presence = presence;
    if (presence === 'removed') {
      const message = `the export '${path}' has been removed, so no change to it can succeed; make the directory again, and restart the server`;
      log.write('error', 'export_removed', message, { export: path });
    } else if (presence === 'moved') {
      const message = `the export '${path}' has been moved or replaced; the server still serves the old directory, which a restart will not find`;
      log.write('warn', 'export_moved', message, { export: path });
    }
  };

  private readonly noteStateFailure = (thrown: unknown): void => {
    const { path, log } = this;
    const error = asError(thrown);
    if (hasCode(error, 'ENOSPC', 'EDQUOT')) {
      const message = `the disk of the state directory '${this.journal.shelf.place}' is full, so changes to '${path}' that free no space are refused`;
      log.limitReached('stateSpace', message, { export: path });
      return;
    }
    if (this.checksSinceFailure > QUIET_CHECKS) {
      const message = `the state of the export '${path}' cannot be written, so changes that need a record are refused: ${error.message}`;
      log.write('error', 'state_failed', message, { export: path, error });
    }
    this.checksSinceFailure = 0;
  };

  private schedule(store: DirectoryStore): void {
    this.cancelTimer = this.clock.after(CHECK_MS, () => {
      const { shelf } = this.journal;
      this.checksSinceFailure++;
      this.check(this.path, () => store.checkPresence());
      this.check(shelf.place, async () => shelf.checkInPlace?.().catch(this.noteStateFailure));
      this.schedule(store);
    });
  }

  /** A check waits for the same threads as the directory's other calls, so a late one shows a stall. */
  private check(directory: string, run: () => Promise<unknown>): void {
    if (this.running.has(directory)) {
      const message = `calls on '${directory}' have waited for ${CHECK_MS / 1000} s; its disk has stalled, or is overloaded`;
      this.log.limitReached('threads', message, { export: this.path });
      return;
    }
    this.running.add(directory);
    // An export that cannot even be examined fails its clients' calls, and they report the error.
    void Promise.allSettled([run()]).then(() => this.running.delete(directory));
  }
}
