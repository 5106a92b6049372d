// A process that exits with files open tells its servers, so that nobody has to wait for its lease.
import { type Session } from '../session/session.js';

const sessions = new Set<Session>();

function abandonAll(): void {
  for (const session of sessions) session.abandon();
}

export function partAtExit(session: Session): void {
  if (sessions.size === 0) process.on('exit', abandonAll);
  sessions.add(session);
}

export function noteParted(session: Session): void {
  if (sessions.delete(session) && sessions.size === 0) process.off('exit', abandonAll);
}
