// Gives a further connection to a session, for a use of its own (draft section 6.2.3).
import { type ValueOf } from '../../protocol/layout.js';
import { type AuthRequest } from '../../protocol/procedures/security.js';
import { CONNECT_BIND } from '../../protocol/procedures/session.js';
import { Status } from '../../protocol/status.js';
import { type WireMemory } from '../../protocol/wire.js';
import { LayoutCall, step } from '../../transport/call.js';
import { type ConnectionHandler } from '../../transport/connection.js';
import { MAX_MESSAGE_BYTES } from '../../transport/limits.js';
import { type AuthSettings } from './auth-options.js';
import { authenticate } from './authentication.js';
import { type Session } from './session.js';

type Purpose = Pick<ValueOf<typeof CONNECT_BIND.arguments>, 'sessionId' | 'use'>;

const SIZES = {
  maxRequestBytes: MAX_MESSAGE_BYTES,
  maxResponseBytes: MAX_MESSAGE_BYTES,
  credits: 1,
};

/** The server may use the connection straight after its reply, so that changes hands within it. */
class BindCall extends LayoutCall<ValueOf<typeof CONNECT_BIND.result>> {
  constructor(
    private readonly session: Session,
    purpose: Purpose,
    auth: AuthRequest,
    private readonly handler: ConnectionHandler,
  ) {
    super(session, step(CONNECT_BIND, { ...purpose, ...SIZES, auth }));
  }

  override onReply(status: number, input: WireMemory, at: number, end: number): void {
    super.onReply(status, input, at, end);
    if (status === Status.OK) this.session.connection.handler = this.handler;
  }
}

/** `fresh` has just been dialled. Its connection goes to `handler`. */
export async function bind(
  fresh: Session,
  purpose: Purpose,
  settings: AuthSettings,
  handler: ConnectionHandler,
): Promise<void> {
  await authenticate(fresh, settings, (auth) => {
    const call = new BindCall(fresh, purpose, auth, handler);
    fresh.submit(call);
    return call.reply;
  });
}
