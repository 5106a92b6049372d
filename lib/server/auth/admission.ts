// Who gets in (draft section 3.1.1.1).
import { type Account, accountSchema } from '../../auth/account.js';
import { Conversation } from '../../auth/conversation.js';
import { KerberosExchange } from '../../auth/kerberos.js';
import { type ByteString, toByteString, toText } from '../../base/byte-string.js';
import { type Clock } from '../../base/clock.js';
import { asError, DafsError, hasCode, invalidValue, printable } from '../../base/errors.js';
import { isObject, parseOptions, text } from '../../base/options.js';
import {
  type AuthRequest,
  type AuthResult,
  GSS_CONTINUE_NEEDED,
  GSS_SERVICE_AUTH,
  GssStep,
  KERBEROS_OID,
  MAX_AUTH_ROUNDS,
  type Mechanism,
} from '../../protocol/procedures/security.js';
import { Refusal, refuseUnless, Status } from '../../protocol/status.js';
import { type Transport } from '../../transport/connection.js';
import { isLoopback, type Peer, sourceOf } from '../../transport/peer.js';
import { type AuthSettings, type ServerAuthOptions } from './options.js';
import { MAX_USER_LENGTH } from './password-file.js';
import { Passwords } from './passwords.js';
import { actsAsCallers, findAccount, isListed, type Principal, ROOT } from './principal.js';
import { NOBODY } from './rights.js';
import { Throttle } from './throttle.js';

/** A user, and whom it acts as unless the settings name another. */
interface Named {
  name: string;
  usual: string | Account;
}

/** One connection's try at authenticating, over all its rounds. */
export class Login {
  rounds = 0;
  hasLeft = false;
  kerberos: KerberosExchange | undefined;
  conversation: Conversation<Named | undefined> | undefined;

  constructor(
    readonly type: AuthRequest['type'],
    readonly peer: Peer,
    readonly transport: Transport,
    /** The client that it says it is, if the server knows that. */
    readonly returning: { key: string; principal: string } | undefined,
  ) {}

  abandon(): void {
    this.hasLeft = true;
    this.conversation?.end(new DafsError('ECONNRESET', 'the client has gone'));
  }
}

export interface Round {
  auth: AuthResult;
  /** Without one, another round is needed. */
  principal?: Principal;
}

export interface AdmissionParts {
  auth: AuthSettings | 'none' | undefined;
  requiresCertificate: boolean;
  clock: Clock;
  onFault: (error: unknown) => void;
}

const identitySchema = accountSchema.extend({ name: text });

function identityOf(result: unknown): Named | undefined {
  if (!result) return undefined;
  if (typeof result === 'string') return { name: result, usual: result };
  if (!isObject(result)) throw invalidValue('auth.authenticate must give a name, or nothing');
  const { name, ...usual } = parseOptions(
    'the result of auth.authenticate',
    identitySchema,
    result,
  );
  return { name, usual };
}

export class Admission {
  readonly serverPassword: string | undefined;
  private readonly settings: AuthSettings | undefined;
  private readonly passwords: Passwords | undefined;
  private readonly throttle: Throttle;

  constructor(private readonly parts: AdmissionParts) {
    const settings = (this.settings = typeof parts.auth === 'object' ? parts.auth : undefined);
    this.passwords = settings?.passwordFile ? new Passwords(settings.passwordFile) : undefined;
    this.serverPassword = settings?.serverPassword;
    this.throttle = new Throttle(parts.clock);
  }

  get mechanisms(): Mechanism[] {
    const { settings } = this;
    if (this.parts.auth === 'none') return [{ type: 'none' }, { type: 'default' }];
    if (!settings) return [{ type: 'default' }];
    const gss = { type: 'gss', oid: KERBEROS_OID, quality: 0, service: GSS_SERVICE_AUTH } as const;
    return [
      ...(settings.kerberos ? [gss] : []),
      ...(settings.authenticate ? [{ type: 'custom' } as const] : []),
      ...(settings.passwordFile ? [{ type: 'text' } as const] : []),
      ...(settings.certificates || settings.local ? [{ type: 'default' } as const] : []),
    ];
  }

  /** Throws for whatever would keep every client out, or let in too many. */
  async prepare(address: string): Promise<void> {
    if (this.parts.auth === undefined && !isLoopback(address)) {
      throw invalidValue(
        `Listening on ${address} would open the files to other hosts. Listen on 127.0.0.1, or set ` +
          'auth: to { passwordFile } (--password-file), { kerberos } (--keytab), { certificates }, ' +
          "{ authenticate }, or to 'none' (--auth none) to let in anyone who can reach it",
      );
    }
    await this.passwords?.load();
    for (const [name, user] of actsAsCallers() ? (this.settings?.users ?? []) : []) {
      if (typeof user !== 'string' || (await findAccount(user))) continue;
      throw invalidValue(
        `The option 'auth.users.${printable(name)}' names '${printable(user)}', who is no user of this host`,
      );
    }
    if (this.settings?.kerberos)
      await KerberosExchange.accepting(this.settings.kerberos.keytab).step();
  }

  /** Throws a Refusal, after which the login is over. */
  async step(login: Login, auth: AuthRequest): Promise<Round> {
    const { peer } = login;
    refuseUnless(auth.type === login.type && ++login.rounds <= MAX_AUTH_ROUNDS);
    const hasPassed = !this.parts.requiresCertificate || peer.certificate !== undefined;
    refuseUnless(hasPassed || this.admitsLocally(peer), Status.NEEDS_CERTIFICATE);
    switch (auth.type) {
      case 'text':
        return { auth: { type: 'text' }, principal: await this.byPassword(login, auth) };
      case 'gss':
        return this.byKerberos(login, auth);
      case 'custom':
        return this.byCallback(login, auth.messages);
      default:
        refuseUnless(auth.type === 'default' || !this.settings, Status.NOT_AUTHORIZED);
        return { auth, principal: await this.byConnection(peer) };
    }
  }

  /** `usual` is whom the user acts as unless the settings name another. */
  async accountOf(name: string, usual: string | Account = name): Promise<Account | undefined> {
    const user = this.settings?.users.get(name) ?? usual;
    return typeof user === 'string' ? findAccount(user) : user;
  }

  private admitsLocally({ user }: Peer): boolean {
    if (user === undefined) return false;
    if (this.parts.auth === undefined) return user === 0 || user === process.geteuid?.();
    const local = this.settings?.local ?? false;
    return local === true || (local !== false && local.includes(user));
  }

  private async byConnection(peer: Peer): Promise<Principal> {
    const { user, certificate } = peer;
    const { auth } = this.parts;
    if (certificate && this.settings?.certificates)
      return this.principal('certificate', `cert:${certificate}`, certificate);
    refuseUnless(auth === 'none' || this.admitsLocally(peer), Status.NOT_AUTHORIZED);
    // One of whom nothing is known could be anybody, and so is squashed as root is.
    if (user === undefined) return this.principal('none', 'anonymous', ROOT);
    const name = `uid:${user}`;
    if (auth === undefined)
      return { id: `local ${name}`, name, account: ROOT, isTrusted: true, isOwner: true };
    // On tcp the kernel names only the user.
    const [gid, ...groups] = peer.groups ?? [];
    const account = gid === undefined ? await findAccount(user) : { uid: user, gid, groups };
    return this.principal('local', name, account ?? { uid: user, gid: NOBODY.gid });
  }

  private async byPassword(
    login: Login,
    { id, password }: { id: ByteString; password: ByteString },
  ): Promise<Principal> {
    const { passwords } = this;
    if (this.parts.auth === 'none') return this.byConnection(login.peer);
    refuseUnless(passwords !== undefined, Status.NOTSUPP);
    const [user, source] = [toText(id).normalize(), sourceOf(login.peer)];
    const hasLeft = (): boolean => login.hasLeft;
    // Only the client knows its key, so it need not wait behind others' wrong guesses for its lease to end.
    const isBack = login.returning?.principal === `password ${user}`;
    const queue = isBack
      ? ` ${login.returning.key}`
      : `${source} ${user.slice(0, MAX_USER_LENGTH)}`;
    const isRight = await this.throttle
      .attempt(queue, hasLeft, () => passwords.check(user, toText(password), source, hasLeft))
      .catch((error: unknown) => this.fail(login, error));
    refuseUnless(isRight, Status.NOT_AUTHORIZED);
    return this.principal('password', user, user);
  }

  private async byKerberos(
    login: Login,
    asked: Extract<AuthRequest, { type: 'gss' }>,
  ): Promise<Round> {
    const kerberos = this.settings?.kerberos;
    refuseUnless(kerberos !== undefined && asked.service === GSS_SERVICE_AUTH, Status.NOTSUPP);
    refuseUnless(asked.step === (login.kerberos ? GssStep.CONTINUE : GssStep.INIT));
    login.kerberos ??= KerberosExchange.accepting(kerberos.keytab);
    const step = await login.kerberos.step(asked.token).catch(async (error: unknown) => {
      if (!hasCode(error, 'EAUTH')) throw error;
      // The cause is often on this side, in the keytab or the clock, and is not the caller's to know.
      const reason = `${printable(sourceOf(login.peer))} was refused: ${(error as DafsError).reason}`;
      return this.refuse(login, new DafsError('EAUTH', reason));
    });
    const major = step.isComplete ? 0 : GSS_CONTINUE_NEEDED;
    const auth = { type: 'gss', major, minor: 0, token: toByteString(step.token) } as const;
    if (!step.isComplete) return { auth };
    return { auth, principal: await this.principal('kerberos', step.principal, step.user) };
  }

  private async byCallback(login: Login, incoming: readonly ByteString[]): Promise<Round> {
    const authenticate: ServerAuthOptions['authenticate'] = this.settings?.authenticate;
    refuseUnless(authenticate !== undefined, Status.NOTSUPP);
    const { address, hasTls = false } = login.peer;
    const isPrivate = hasTls || login.transport === 'shm' || isLoopback(address ?? '');
    login.conversation ??= new Conversation(async (exchange) =>
      identityOf(await authenticate({ ...exchange, address, isPrivate })),
    );
    const { messages, end } = await login.conversation
      .turn(incoming)
      .catch((error: unknown) => this.fail(login, error));
    const auth = { type: 'custom', messages } as const;
    if (!end) return { auth };
    if (!end.result) return this.refuse(login);
    return { auth, principal: await this.principal('custom', end.result.name, end.result.usual) };
  }

  /** The warning waits too, and is dropped for a caller who has not: or it could flood the log. */
  private async refuse(
    login: Login,
    warning?: Error,
    status: number = Status.NOT_AUTHORIZED,
  ): Promise<never> {
    if (!login.hasLeft) await this.throttle.penalize(sourceOf(login.peer));
    if (warning && !login.hasLeft) this.parts.onFault(warning);
    throw new Refusal(status);
  }

  /** As slow as a refusal, since anybody can bring it about, and a callback may throw at a wrong guess. */
  private fail(login: Login, error: unknown): Promise<never> {
    return this.refuse(login, asError(error), Status.SERVERFAULT);
  }

  private async principal(
    mechanism: string,
    name: string,
    usual: string | Account,
  ): Promise<Principal> {
    const id = `${mechanism} ${name}`;
    return {
      id,
      name,
      account: await this.accountOf(name, usual),
      isTrusted: isListed({ id, name }, this.settings?.trusted ?? []),
      isOwner: false,
    };
  }
}
