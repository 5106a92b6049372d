// A server's log on standard error.
import { DafsError, printable } from '../../base/errors.js';
import type { LogEntry } from '../../server/watch/log.js';
import { toJson } from '../output/names.js';

export const LOG_FORMATS = ['text', 'json'] as const;

export type LogFormat = (typeof LOG_FORMATS)[number];

const PREFIXES = { error: 'error: ', warn: 'warning: ', info: '', debug: 'debug: ' };

function lineOf({ error, ...entry }: LogEntry, format: LogFormat): string {
  const stack = error instanceof DafsError ? undefined : error?.stack;
  if (format === 'json') return toJson({ ...entry, stack });
  const frames = (stack ?? '').split('\n').filter((line) => line.startsWith('    at '));
  return [`dafs: ${PREFIXES[entry.level]}${entry.message}`, ...frames.map(printable)].join('\n');
}

export function printerOf(format: LogFormat = 'text'): (entry: LogEntry) => void {
  return (entry) => {
    console.error(lineOf(entry, format));
  };
}
