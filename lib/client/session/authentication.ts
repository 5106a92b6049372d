// The client's side of authentication (draft section 3.1.1.1).
import { createHash, timingSafeEqual } from 'node:crypto';

import { Conversation } from '../../auth/conversation.js';
import { KerberosExchange } from '../../auth/kerberos.js';
import { type ByteString, toByteString } from '../../base/byte-string.js';
import { asError, DafsError, printable } from '../../base/errors.js';
import {
  type AuthRequest,
  type AuthResult,
  AuthType,
  type Credentials,
  GSS_SERVICE_AUTH,
  GssStep,
  MAX_AUTH_ROUNDS,
  REGISTER_CRED,
  SECINFO,
  SERVER_AUTH,
} from '../../protocol/procedures/security.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { MessageTooLong } from '../../protocol/wire.js';
import { type Reply, step } from '../../transport/call.js';
import { type AuthSettings } from './auth-options.js';
import { resultOf, type Session } from './session.js';

interface Method {
  /** The first request, or the one that answers the server's. */
  next(answer?: AuthResult): AuthRequest | Promise<AuthRequest>;
  /** Given the server's last word. Throws if the server has not proved itself. */
  finish?(answer: AuthResult): Promise<void>;
  end?(): void;
}

const WAYS_IN = {
  none: 'anyone, without auth',
  text: 'a password',
  gss: 'Kerberos',
  custom: "the application's own exchange",
  default: 'certain users of its own host or of a certificate',
};

function byPassword(session: Session, { user = '', password = '', ...rest }: AuthSettings): Method {
  if (!session.connection.isPrivate && !rest.allowCleartext) {
    const reason =
      'the password would cross the network in clear; use dafs+tls://, or set auth.allowCleartext (--allow-cleartext)';
    throw new DafsError('EAUTH', reason);
  }
  return {
    next: () => ({ type: 'text', id: toByteString(user), password: toByteString(password) }),
  };
}

function byKerberos({ host, keytab, cache }: NonNullable<AuthSettings['kerberos']>): Method {
  const exchange = KerberosExchange.initiating(host, keytab, cache);
  const tokenOf = (answer: AuthResult | undefined): ByteString =>
    answer?.type === 'gss' ? answer.token : '';
  return {
    async next(answer) {
      const token = toByteString((await exchange.step(tokenOf(answer))).token);
      const round = answer ? GssStep.CONTINUE : GssStep.INIT;
      return { type: 'gss', step: round, service: GSS_SERVICE_AUTH, token };
    },
    async finish(answer) {
      if (tokenOf(answer) === '' || !(await exchange.step(tokenOf(answer))).isComplete)
        throw new DafsError('EAUTH', 'Kerberos: the server has not proved who it is');
    },
  };
}

function byCallback(callback: NonNullable<AuthSettings['authenticate']>): Method {
  const conversation = new Conversation(callback);
  const turn = (answer: AuthResult | undefined): ReturnType<typeof conversation.turn> =>
    conversation.turn(answer?.type === 'custom' ? answer.messages : []).catch((cause: unknown) => {
      const reason = `auth.authenticate has failed: ${printable(asError(cause).message)}`;
      throw new DafsError('EAUTH', reason, { cause });
    });
  return {
    async next(answer) {
      const { messages } = await turn(answer);
      if (answer && messages.length === 0)
        throw new DafsError(
          'EAUTH',
          'the server waits for a message that auth.authenticate does not send',
        );
      return { type: 'custom', messages };
    },
    async finish(answer) {
      if (!(await turn(answer)).end)
        throw new DafsError(
          'EAUTH',
          'auth.authenticate waits for a message that the server does not send',
        );
    },
    end() {
      conversation.end(new DafsError('EAUTH', 'the exchange is over'));
    },
  };
}

function methodOf(session: Session, settings: AuthSettings): Method {
  if (settings.password !== undefined) return byPassword(session, settings);
  if (settings.kerberos) return byKerberos(settings.kerberos);
  if (settings.authenticate) return byCallback(settings.authenticate);
  return { next: () => ({ type: 'default' }) };
}

async function refusalOf(session: Session, tried: AuthRequest, status: number): Promise<DafsError> {
  const error = errorOfStatus(status);
  const explained = (reason: string): DafsError =>
    new DafsError('EAUTH', reason, { status: error.status });
  if (status === Status.TOOSMALL && tried.type === 'custom')
    return explained("what the server's auth.authenticate sends does not fit in one message");
  if (status !== Status.NOT_AUTHORIZED && status !== Status.NOTSUPP) return error;
  if (status === Status.NOT_AUTHORIZED && tried.type === 'text')
    return explained('the user or the password is wrong');
  if (status === Status.NOT_AUTHORIZED && tried.type === 'gss')
    return explained('the server has refused the Kerberos ticket; its log says why');
  if (status === Status.NOT_AUTHORIZED && tried.type === 'custom') return error;
  // The login has failed either way. Without this answer the error only says less.
  const asked = await session.ask(step(SECINFO, {})).catch(() => undefined);
  const offered = (asked?.result?.mechanisms ?? []).map(({ type }) => type);
  const ways = offered.includes('none') ? [WAYS_IN.none] : offered.map((type) => WAYS_IN[type]);
  const problem =
    tried.type === 'default' ? error.reason : `the server does not take ${WAYS_IN[tried.type]}`;
  return explained(ways.length > 0 ? `${problem}; it takes ${ways.join(', or ')}` : problem);
}

/** Whether it may take several rounds, or messages that only a connected session has room for. */
export function takesRounds({ kerberos, authenticate }: AuthSettings): boolean {
  return kerberos !== undefined || authenticate !== undefined;
}

/** Calls `send` for each round, and gives the last result. */
export async function authenticate<Result extends { auth: AuthResult }>(
  session: Session,
  settings: AuthSettings,
  send: (auth: AuthRequest) => Promise<Reply<Result>>,
): Promise<Result> {
  const method = methodOf(session, settings);
  try {
    let request = await method.next();
    for (let round = 0; round < MAX_AUTH_ROUNDS; round++) {
      const reply = await send(request);
      if (reply.ok) {
        await method.finish?.(reply.result.auth);
        return reply.result;
      }
      if (reply.status !== Status.GSS_CONTINUE_INIT || !reply.result || !takesRounds(settings))
        throw await refusalOf(session, request, reply.status);
      request = await method.next(reply.result.auth);
    }
    throw new DafsError('EAUTH', `authentication takes more than ${MAX_AUTH_ROUNDS} round trips`);
  } catch (error) {
    if (!(error instanceof MessageTooLong)) throw error;
    throw new DafsError('EAUTH', `what authenticates must fit in ${session.maxRequestBytes} bytes`);
  } finally {
    method.end?.();
  }
}

export async function checkServerPassword(session: Session, expected: string): Promise<void> {
  const digestOf = (password: ByteString): Buffer =>
    createHash('sha256').update(password, 'latin1').digest();
  const { result } = await session.ask(step(SERVER_AUTH, { type: AuthType.text }));
  if (!result || !timingSafeEqual(digestOf(result.password), digestOf(toByteString(expected))))
    throw new DafsError('EAUTH', 'the server has not shown auth.serverPassword');
}

/** Every later call on this connection is made as that user. */
export async function actAs(
  session: Session,
  user: NonNullable<AuthSettings['actAs']>,
): Promise<void> {
  const credentials: Credentials =
    typeof user === 'string'
      ? { type: 'name', name: toByteString(user) }
      : { type: 'id', ...user, groups: [...(user.groups ?? [])] };
  const reply = await session.ask(step(REGISTER_CRED, { credentials }));
  const refused = (reason: string): DafsError =>
    new DafsError('EAUTH', reason, { status: errorOfStatus(reply.status).status });
  if (reply.status === Status.NOT_AUTHORIZED)
    throw refused('the server does not trust this user to act as others');
  if (reply.status === Status.NO_CREDS) throw refused('the server has no user like auth.actAs');
  session.channel.credential = Buffer.from(resultOf(reply).handle, 'latin1').readInt32LE();
}
