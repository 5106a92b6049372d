// Entries of the log that are about a client.
import { toText } from '../../base/byte-string.js';
import { sourceOf } from '../../transport/peer.js';
import { shownNameOf } from '../clients/known-client.js';
import { type FenceList, type FenceTarget } from '../fences.js';
import { type Session } from '../session.js';

function whoIs({ client, principal }: Session): { clientId: string; user: string } {
  return { clientId: toText(shownNameOf(client.key)), user: principal.name };
}

export function logSession(session: Session, event: string, verb: string): void {
  const { server, peer, connection } = session;
  const fields = { ...whoIs(session), source: sourceOf(peer), transport: connection.transport };
  server.log.write('debug', event, `'${fields.clientId}' of ${fields.user} ${verb}`, fields);
}

export function logRefusedLogin({ server, peer }: Session): void {
  const source = sourceOf(peer);
  server.log.write('info', 'login_refused', `${source} has failed to authenticate`, { source });
}

export function logFence(session: Session, target: FenceTarget, list: FenceList | undefined): void {
  const { store, log } = session.server;
  const path = toText(
    `/${store.pathOf(target.file, store.lastPlaceOf(target.file) ?? []).join('/')}`,
  );
  const scope = target.isWholeExport ? 'filesystem' : 'file';
  const allowed = list ? Array.from(list, toText) : null;
  const subject = `${target.isWholeExport ? 'the file system of ' : ''}'${path}'`;
  const admitted = allowed ? allowed.join(', ') || 'nobody' : 'everyone';
  const fields = { ...whoIs(session), path, scope, allowed };
  log.write('info', 'fence_changed', `${subject} now admits ${admitted}`, fields);
}
