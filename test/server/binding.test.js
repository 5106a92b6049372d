// Binding a back-control channel to a session (draft section 6.2.5).
import { Files, testServer } from '../support/raw-peer.js';
import { REQUEST_HEADER } from '../support/raw-messages.js';

const [BACK_CONTROL, RDMA_READ] = [1, 2];
const BC_NULL = 152;

testServer('CONNECT_BIND needs a session that asked for the channel', async (t, context) => {
  const { dial, start } = context;
  const [asking, plain] = [await start({ backControlChannel: 1 }), await start()];
  const bind = async (client, input) =>
    client.status('CONNECT_BIND', {
      sessionId: asking.terms.sessionId,
      use: BACK_CONTROL,
      ...input,
    });
  t.equal(await bind(await dial(), { sessionId: Buffer.alloc(8) }), 'UNKNOWN_SESSION');
  t.equal(await bind(await dial(), { sessionId: plain.terms.sessionId }), 'INVAL');
  t.equal(await bind(await dial(), { use: RDMA_READ }), 'INVAL');
  t.equal(await bind(plain), 'ILLEGAL_STATE');
  const contrary = await dial();
  contrary.little = !asking.little;
  t.equal(await bind(contrary), 'INVAL', 'in the other byte order');
  await asking.ok('DISCONNECT');
  t.equal(await bind(await dial()), 'UNKNOWN_SESSION', 'after DISCONNECT');
});

testServer('a bound channel is checked, and ends with its session', async (t, { dial, start }) => {
  const client = await start({ backControlChannel: 1 });
  const channel = await dial();
  const receiveReply = channel.link.onMessage;
  const firstRequest = new Promise((resolve) => {
    channel.link.onMessage = (message) => {
      channel.link.onMessage = resolve;
      receiveReply(message);
    };
  });
  const input = {
    sessionId: client.terms.sessionId,
    use: BACK_CONTROL,
    maxRequestBytes: 1024,
    credits: 9,
  };
  const expected = { status: 'OK', maxRequestBytes: 1024, maxResponseBytes: 8192, credits: 1 };
  t.hasStrict(await channel.call('CONNECT_BIND', input), expected);
  t.hasStrict(REQUEST_HEADER.decode(await firstRequest, client.little), { procedure: BC_NULL });
  await client.link.close();
  await channel.link.closed;
});

testServer('without a channel, a batch is answered in its reply', async (t, { start }) => {
  const client = await start();
  const file = await new Files(client).write('a', 'hello');
  const bytes = Buffer.alloc(4);
  const ranges = [{ position: 3, length: 2 }, { length: 2 }];
  const requests = [{ file, id: 9, operation: 1, ranges, buffers: [client.link.register(bytes)] }];
  const { completions } = await client.ok('BATCH_SUBMIT', { requests });
  t.hasStrict(completions, [{ id: 9, status: 0, length: 4 }]);
  t.equal(String(bytes), 'lohe');
  for (const name of ['HURRY_UP', 'CANCEL'])
    t.equal(await client.status(name, { id: 9 }), 'BATCH_REQUEST_NOT_FOUND', name);
  const poll = await client.ok('BATCH_SUBMIT', { requests: [], synchronous: 1 });
  t.strictSame(poll.completions, []);
});
