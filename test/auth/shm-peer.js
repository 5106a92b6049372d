// The raw client over shared memory, which it reaches through the product's transport.
import { Connection } from '../../dist/transport/connection.js';
import { Interest } from '../../dist/transport/engine.js';
import { RawClient } from '../support/raw-client.js';

/** `offer` is a result of GET_TRANSPORTS. The kernel reports `user` as the one who has connected. */
export async function dialShm(t, { socketId }, user) {
  const to = { address: `@dafs-${socketId.toString('hex')}`, port: 0 };
  if (user !== undefined) process.seteuid(user);
  const connection = await Connection.open('shm', to).finally(() => {
    if (user !== undefined) process.seteuid(0);
  });
  t.teardown(() => connection.close());
  const link = {
    send(message) {
      connection.output.bytes.set(message, connection.beginMessage());
      connection.send(message.length);
    },
  };
  link.closed = new Promise((onClose) => {
    const onMessage = ({ bytes }, at, length) =>
      link.onMessage(Buffer.from(bytes.subarray(at, at + length)));
    connection.handler = { onMessage, onClose };
  });
  connection.setReceiveDepth(2);
  connection.setInterest(Interest.PATIENT);
  return new RawClient(link, 'little');
}
