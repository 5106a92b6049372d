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

export class Log {
  constructor(
    private readonly level: LogLevel = 'info',
    private readonly onEntry: (entry: LogEntry) => void = asWarning,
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

  /** A DafsError is a matter of the server's surroundings, and any other a fault of its own. */
  readonly fault = (thrown: unknown): void => {
    const error = asError(thrown);
    if (error instanceof DafsError) this.write('warn', 'problem', error.message, { error });
    else this.write('error', 'fault', error.message, { error });
  };
}
