import { doNothing } from '../../base/abort.js';
import { type Client } from '../../client/client.js';

const TICK_MS = 250;
/** A client whose request is slow sends a probe about once a second, if the last was answered. */
const MAX_SILENT_TICKS = 10;

/** Ends the client, and so fails its calls, when it has no connection or its server stalls. */
export function hangUpIfSilent(client: Client): void {
  let requestsSeen = 0;
  let silentTicks = 0;
  const timer = setInterval(() => {
    const { pending, requests } = client.stats();
    silentTicks = pending > 0 && requests === requestsSeen ? silentTicks + 1 : 0;
    requestsSeen = requests;
    if (silentTicks >= MAX_SILENT_TICKS) hangUp();
  }, TICK_MS).unref();
  const hangUp = (): void => {
    clearInterval(timer);
    const waiting = new AbortController();
    // Closing fails the calls that are waiting, and each of those reports its own error.
    client.close({ signal: waiting.signal }).catch(doNothing);
    waiting.abort();
  };
  if (client.stats().connected) client.once('disconnect', hangUp);
  else hangUp();
}
