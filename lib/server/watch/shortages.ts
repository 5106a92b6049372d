// Logs the refusals that come from a lack of resources in the file system or the kernel.
import { refusal } from '../../protocol/status.js';
import { type Log } from './log.js';

const SHORTAGES = new Map<number, [limit: string, message: string]>([
  [refusal('ENOSPC').status, ['space', 'a disk or a memory store is full']],
  [refusal('EDQUOT').status, ['quota', "a user's disk quota is used up"]],
  [refusal('EMFILE').status, ['descriptors', 'the server can open no more files; raise ulimit -n']],
  [refusal('ENFILE').status, ['descriptors', 'the host can open no more files; raise fs.file-max']],
  [refusal('ENOMEM').status, ['memory', 'the kernel has no memory for a file system call']],
]);

/** Call this with the status of every failure that is sent to a client. */
export function logShortage(log: Log, status: number): void {
  const shortage = SHORTAGES.get(status);
  if (shortage) log.limitReached(...shortage);
}
