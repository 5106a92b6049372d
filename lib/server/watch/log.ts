// What a server has to tell its operator.
import { asError, DafsError, printable } from '../../base/errors.js';

export const LOG_LEVELS = ['error', 'warn', 'info', 'debug'] as const;

export type LogLevel = (typeof LOG_LEVELS)[number];

/** Further fields depend on the event. docs/operations.md lists them. */
export interface LogEntry {
  /** In ISO 8601. */
  time: string;
  level: LogLevel;
  /** Such as `'lease_expired'`. Unlike the message, it stays the same in later versions. */
  event: string;
  /** One line, without control characters. */
  message: string;
  error?: Error;
  [field: string]: unknown;
}

function asWarning({ level, event, message, error }: LogEntry): void {
  if (level !== 'error' && level !== 'warn') return;
  if (error) process.emitWarning(error);
  else process.emitWarning(message, event === 'cell' ? 'DafsCellWarning' : 'DafsWarning');
}

/** A limit is logged again for the same subject once it has refused nothing for this long. */
const QUIET_MS = 10 * 60_000;
/** How many subjects are remembered for one limit. Any further ones count as a single subject. */
const MAX_SUBJECTS = 256;
const FURTHER_SUBJECTS = '';

export class Log {
  /** By limit and subject, the time of the last refusal. The oldest subject comes first. */
  private readonly refusals = new Map<string, Map<string, number>>();

  constructor(
    private readonly level: LogLevel = 'info',
    private readonly onEntry: (entry: LogEntry) => void = asWarning,
    private readonly nowMs: () => number = () => performance.now(),
  ) {}

  write(level: LogLevel, event: string, message: string, fields: object = {}): void {
    if (LOG_LEVELS.indexOf(level) > LOG_LEVELS.indexOf(this.level)) return;
    const time = new Date().toISOString();
    try {
      this.onEntry({ time, level, event, message: printable(message), ...fields });
    } catch (error) {
      process.emitWarning(asError(error));
    }
  }

  /**
   * Warns that something was refused for lack of a resource. Call it at every refusal: it writes
   * one entry for each limit and subject. The subject is made of those `fields` that are strings,
   * such as `user`, `clientId` or `export`. The entry's message starts with the limit's name.
   */
  limitReached(limit: string, message: string, fields: object = {}): void {
    const nowMs = this.nowMs();
    const subjects = this.refusals.get(limit) ?? new Map<string, number>();
    this.refusals.set(limit, subjects);
    for (const [each, lastMs] of subjects) {
      if (nowMs - lastMs < QUIET_MS) break;
      subjects.delete(each);
    }
    const own = JSON.stringify(
      Object.entries(fields).filter(([, value]) => typeof value === 'string'),
    );
    const subject = subjects.has(own) || subjects.size < MAX_SUBJECTS ? own : FURTHER_SUBJECTS;
    const isNew = !subjects.delete(subject);
    subjects.set(subject, nowMs);
    if (!isNew) return;
    const note = subject === own ? '' : ' (too many have reached this limit to log each of them)';
    this.write('warn', 'limit_reached', `limit '${limit}' reached: ${message}${note}`, {
      ...fields,
      limit,
    });
  }

  /** A DafsError is a matter of the server's surroundings, and any other a fault of its own. */
  readonly fault = (thrown: unknown): void => {
    const error = asError(thrown);
    if (error instanceof DafsError) this.write('warn', 'problem', error.message, { error });
    else this.write('error', 'fault', error.message, { error });
  };
}
