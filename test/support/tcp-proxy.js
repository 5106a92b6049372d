// A TCP proxy on loopback in front of a test's own server, whose connections the test can break.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** Connections beyond the first `admitted` are closed at once, or with `ignores` left unanswered. */
export async function startProxy(t, url, { admitted = Infinity, ignores = false } = {}) {
  const { hostname, port } = new URL(url);
  const sockets = [];
  const links = [];
  let replyDelayMs = 0;
  const track = (socket) => {
    sockets.push(socket.on('error', () => {}));
    return socket;
  };
  const proxy = createServer({ noDelay: true }, (near) => {
    track(near);
    if (links.length >= admitted) {
      if (!ignores) near.destroy();
      return;
    }
    const far = track(connect({ host: hostname, port, noDelay: true }));
    const muted = new Set();
    let lastSender, trap;
    const link = {
      /** Bytes that were not passed on. */
      dropped: 0,
      /** Whether the client was the last to send. */
      isAnswered: () => lastSender === near,
      /** From now on, what the 'server' or the 'client' sends is lost. */
      mute: (side) => muted.add(side === 'server' ? far : near),
      /** Holds back what the client sends, or lets it through again. */
      setHolding: (isHolding) => (isHolding ? near.pause() : near.resume()),
      /** Breaks the connection. With 'client', the server does not learn of it. */
      cut(side) {
        if (side === 'client') near.removeAllListeners('close');
        near.destroy();
      },
      /**
       * Passes on `count` more sendings of a side, or those before `count()` is true. The next is
       * lost, and the connection with it.
       */
      cutAfter(side, count, onCut) {
        const isDue = typeof count === 'function' ? count : () => count-- === 0;
        trap = { from: side === 'server' ? far : near, isDue, onCut };
      },
      /** The first thing that the server sends once `isDue()` is lost, and the connection with it. */
      cutWhen(isDue) {
        trap = { from: far, isDue };
      },
    };
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      from.on('data', (data) => {
        lastSender = from;
        if (trap?.from === from && trap.isDue()) {
          link.cut();
          trap.onCut?.();
        } else if (muted.has(from)) link.dropped += data.length;
        else if (from === far && replyDelayMs > 0) setTimeout(() => to.write(data), replyDelayMs);
        else to.write(data);
      });
      from.on('close', () => to.destroy());
    }
    links.push(link);
  });
  await once(proxy.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => {
    for (const socket of sockets) socket.destroy();
    proxy.close();
  });
  return {
    url: `dafs://127.0.0.1:${proxy.address().port}`,
    links,
    /** In both directions. */
    passedBytes: () => sockets.reduce((sum, { bytesRead }) => sum + bytesRead, 0),
    /** From now on, what the server sends arrives this much later. Call it once, so that the order is kept. */
    delayReplies: (delayMs) => (replyDelayMs = delayMs),
    stopListening: () => proxy.close(),
    turnedAway: () => sockets.length - 2 * links.length,
    /** What becomes of connections from now on: they 'pass', 'close' or 'hang'. */
    setNewConnections(fate) {
      admitted = fate === 'pass' ? Infinity : 0;
      ignores = fate === 'hang';
    },
  };
}
