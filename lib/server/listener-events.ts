// Logs what happens to the server's listeners.
import { type DafsError, hasCode } from '../base/errors.js';
import { type Transport } from '../transport/connection.js';
import { type ListenerEvents } from '../transport/listener.js';
import { type ServerContext } from './context.js';

function limitBehind(error: DafsError, transport: Transport): string | undefined {
  if (hasCode(error, 'EMFILE', 'ENFILE')) return 'descriptors';
  if (!hasCode(error, 'ENOMEM', 'ENOBUFS')) return undefined;
  return transport === 'rdma' ? 'memlock' : 'memory';
}

export function listenerEventsFor(
  { log, upgrades }: Pick<ServerContext, 'log' | 'upgrades'>,
  transport: Transport,
): ListenerEvents {
  let lastProblem: string | undefined;
  let lastDeviceEvent: string | undefined;
  return {
    onRefusal(error) {
      const message = `a connection over ${transport} was refused: ${error.reason}`;
      const limit = limitBehind(error, transport);
      if (limit !== undefined) log.limitReached(limit, message);
      // The same problem would come back with each caller, so it is logged only when it changes.
      else if (message !== lastProblem) log.write('warn', 'problem', message, { error });
      if (limit === undefined) lastProblem = message;
    },

    onDeviceEvent(description, isBad) {
      if (description === lastDeviceEvent) return; // Drivers repeat themselves.
      lastDeviceEvent = description;
      log.write(isBad ? 'warn' : 'info', 'rdma_device', description);
    },

    onEnd(error) {
      if (transport === 'rdma') {
        upgrades.rdmaPort = 0;
        upgrades.rdmaProblem = error.reason;
      }
      const message = `the server no longer listens over ${transport}: ${error.reason}`;
      log.write('warn', 'transport_ended', message, { transport, error });
    },
  };
}
