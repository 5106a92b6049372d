// Finds out what became of the calls that a lost connection left unanswered (draft section 5.2.3).
import { type ByteString } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import { type ValueOf } from '../../protocol/layout.js';
import { CHECK_RESPONSE, FETCH_RESPONSE } from '../../protocol/procedures/recovery.js';
import { Status } from '../../protocol/status.js';
import { type WireMemory, wireMemory } from '../../protocol/wire.js';
import { LayoutCall, step } from '../../transport/call.js';
import { type Unanswered } from '../session/outage.js';
import { type Session } from '../session/session.js';

type Transaction = ValueOf<typeof CHECK_RESPONSE.arguments>;

/** Its reply is that of another procedure, and is kept as bytes. */
class FetchCall extends LayoutCall<unknown> {
  fetched = wireMemory(Buffer.alloc(0));

  override onReply(status: number, input: WireMemory, at: number, end: number): void {
    this.fetched = wireMemory(Buffer.from(input.bytes.subarray(at, end)));
    super.onReply(status, input, at, at);
  }
}

async function fateOf(
  session: Session,
  transaction: Transaction,
  isChange: boolean,
): Promise<NonNullable<Unanswered['fate']>> {
  const checked = await session.ask(step(CHECK_RESPONSE, transaction));
  if (checked.status === Status.NOXID_MATCH) return 'notRun';
  if (checked.ok) {
    const call = new FetchCall(session, step(FETCH_RESPONSE, transaction));
    session.submit(call);
    const { status } = await call.reply;
    if (status !== Status.UNKNOWN_SESSION) return { status, body: call.fetched };
  }
  return isChange
    ? new DafsError('ECONNRESET', 'the server has no record of the lost connection')
    : 'notRun';
}

/** `session` is the new one. A fate that an earlier try has learnt stands: its record may be gone. */
export async function learnFates(
  session: Session,
  sessionId: ByteString,
  all: readonly Unanswered[],
): Promise<void> {
  const learn = async (each: Unanswered): Promise<void> => {
    const { call, stream, sequence } = each;
    const transaction = { sessionId, stream, sequence, procedure: call.procedure };
    each.fate ??= call.isKept
      ? await fateOf(session, transaction, call.isChange === true)
      : 'notRun';
  };
  await Promise.all(all.map(learn));
}
