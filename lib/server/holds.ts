// Holding back changes to some files, so that they can be copied as they are at one moment.
import { sleep } from '../base/clock.js';
import { changesState } from '../protocol/procedure.js';
import { BATCH_SUBMIT, BatchOperation } from '../protocol/procedures/batch.js';
import { CLOSE, OPEN } from '../protocol/procedures/files.js';
import { LOCKU } from '../protocol/procedures/locks.js';
import { type FileHandle, fileHandle } from '../protocol/types.js';
import { type ServerContext } from './context.js';
import { type Request } from './request.js';
import { type Session } from './session.js';

const LOOK_MS = 2;
/** A client that withholds a write's data loses its connection after so many looks. */
const PATIENT_LOOKS = 1000;

export interface Scope {
  /** Undefined if that depends on the file. */
  hasSession(session: Session): boolean | undefined;
  hasFile(file: FileHandle): boolean;
  /** Opens, locks and fence lists stay as they are too. */
  readonly isTotal: boolean;
}

function mayChange({ handler }: Request): boolean {
  return (
    handler !== undefined && (changesState(handler.procedure) || handler.procedure === BATCH_SUBMIT)
  );
}

/** The files that the request would change. */
function filesOf(request: Request, isTotal: boolean): FileHandle[] {
  const procedure = request.handler?.procedure;
  if (procedure === BATCH_SUBMIT) {
    const { requests } = request.readArguments(BATCH_SUBMIT);
    return requests.flatMap(({ operation, file }) =>
      operation === BatchOperation.WRITE ? file : [],
    );
  }
  const offset = procedure?.arguments.offsets.file;
  if (offset === undefined) return [];
  const start = request.at + offset;
  const file = request.input.bytes.toString(
    'latin1',
    start,
    Math.min(start + fileHandle.size, request.end),
  );
  if (isTotal || procedure === LOCKU) return [file];
  if (procedure === OPEN)
    return request.readArguments(OPEN).creation.type === 'create' ? [file] : [];
  if (procedure === CLOSE) return request.store.isAttribute(file) ? [file] : [];
  return procedure?.class === 'modifying' ? [file] : [];
}

interface Hold {
  readonly scope: Scope;
  /** Oldest first. */
  readonly parked: Set<Request>;
  readonly released: Promise<void>;
}

export class Holds {
  private readonly all = new Set<Hold>();

  constructor(private readonly server: ServerContext) {}

  get isEmpty(): boolean {
    return this.all.size === 0;
  }

  /** Runs `work` when no change within the scope can still land. Later ones wait until it has ended. */
  async during<T>(scope: Scope, work: () => Promise<T>): Promise<T> {
    let release!: () => void;
    const hold = {
      scope,
      parked: new Set<Request>(),
      released: new Promise<void>((resolve) => (release = resolve)),
    };
    const letGo = this.server.clock.keepAlive();
    this.all.add(hold);
    try {
      const sessions = [...this.server.accepted].filter(
        (each) => each.hasClient && scope.hasSession(each) !== false,
      );
      await Promise.all(sessions.map((session) => this.drain(session)));
      return await work();
    } finally {
      letGo();
      this.all.delete(hold);
      release();
      for (const request of hold.parked) if (hold.parked.delete(request)) request.run();
    }
  }

  /** Whether the request is to wait. It is run again later, or refused if its session ends. */
  park(request: Request): boolean {
    const { session } = request;
    if (!session.hasClient || !mayChange(request)) return false;
    for (const { scope, parked, released } of this.all) {
      const verdict = scope.hasSession(session);
      if (verdict === false) continue;
      if (!filesOf(request, scope.isTotal).some((file) => verdict ?? scope.hasFile(file))) continue;
      request.keep();
      parked.add(request);
      session.unlessClosed(released).catch((error: unknown) => {
        if (parked.delete(request)) request.fail(error);
      });
      return true;
    }
    return false;
  }

  private async drain(session: Session): Promise<void> {
    const running = session.streams
      .filter((request) => request.busy && request.hasBegun && mayChange(request))
      .map((request) => ({ request, sequence: request.sequence }));
    const hasWrites = session.batches.watchWrites();
    for (let looks = 1; ; looks++) {
      session.batches.flush();
      const isRunning = running.some(
        ({ request, sequence }) => request.busy && request.sequence === sequence,
      );
      if (!isRunning && !hasWrites()) return;
      if (looks === PATIENT_LOOKS) session.connection.close();
      await sleep(this.server.clock, LOOK_MS);
    }
  }
}
