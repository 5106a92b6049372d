// The client's end of the back-control channel, on which the server reports batch requests.
import { type ByteString } from '../../base/byte-string.js';
import { DafsError } from '../../base/errors.js';
import {
  HEADER_BYTES,
  PROTOCOL_VERSION,
  REQUEST_MAGIC,
  requestHeader,
  RESPONSE_MAGIC,
  responseHeader,
  sealMessage,
  verifyMessage,
} from '../../protocol/header.js';
import { readSection, writeSection } from '../../protocol/procedure.js';
import {
  type BatchCompletion,
  BC_BATCH_COMPLETION,
  BC_NULL,
} from '../../protocol/procedures/batch.js';
import { BACK_CONTROL_CHANNEL } from '../../protocol/procedures/session.js';
import { Status } from '../../protocol/status.js';
import { MalformedMessage, Reader, type WireMemory, Writer } from '../../protocol/wire.js';
import { type Connection, type ConnectionHandler } from '../../transport/connection.js';
import { type Origin } from '../recovery/reconnector.js';
import { bind } from '../session/binding.js';
import { Dialer } from '../session/dialer.js';
import { type Session } from '../session/session.js';

export interface BackChannelListener {
  /** The server has made a request on the channel, and so it works. */
  onChecked(): void;
  onCompletions(completions: readonly BatchCompletion[]): void;
  /** It could not be opened, or it has closed. Called once. */
  onLost(reason: DafsError): void;
}

/** Starts to open the channel, and returns a function that closes it. */
export type BackChannelOpener = (listener: BackChannelListener) => () => void;

/** Answers the server's requests. */
class Responder implements ConnectionHandler {
  constructor(
    private readonly connection: Connection,
    private readonly main: Session,
    private readonly listener: BackChannelListener,
  ) {}

  onMessage(input: WireMemory, at: number, length: number): void {
    const { littleEndian, channel } = this.main;
    try {
      const reader = new Reader(input, at + length, littleEndian);
      const header = readSection(reader, requestHeader, reader.need(at, HEADER_BYTES));
      if (header.magic !== REQUEST_MAGIC || header.length !== length)
        throw new MalformedMessage('it is not a DAFS request');
      if (channel.checksums && !verifyMessage(input.view, at, length))
        throw new MalformedMessage('its checksum is wrong');
      const isNotice = header.procedure === BC_BATCH_COMPLETION.number;
      const { completions } = isNotice
        ? readSection(reader, BC_BATCH_COMPLETION.arguments, at + HEADER_BYTES)
        : { completions: [] };
      this.reply(
        header,
        isNotice || header.procedure === BC_NULL.number ? Status.OK : Status.NOTSUPP,
      );
      if (isNotice) this.listener.onCompletions(completions);
      else this.listener.onChecked();
    } catch (error) {
      if (!(error instanceof MalformedMessage)) throw error;
      this.connection.close(
        new DafsError('EPROTO', `bad request from the server: ${error.message}`),
      );
    }
  }

  onClose(error: DafsError): void {
    this.listener.onLost(error);
  }

  private reply(
    { stream, sequence, analyzer }: { stream: number; sequence: number; analyzer: ByteString },
    status: number,
  ): void {
    const { connection, main } = this;
    const at = connection.beginMessage();
    writeSection(
      new Writer(connection.output, at, at + HEADER_BYTES, main.littleEndian),
      responseHeader,
      {
        magic: RESPONSE_MAGIC,
        version: PROTOCOL_VERSION,
        targetCredits: 1,
        conditions: 0,
        stream,
        sequence,
        analyzer,
        checksum: 0,
        status,
        length: HEADER_BYTES,
        reserved: 0,
      },
    );
    if (main.channel.checksums) sealMessage(connection.output.view, at, HEADER_BYTES);
    connection.send(HEADER_BYTES);
  }
}

export function backChannelOpener(main: Session, origin: Origin): BackChannelOpener {
  return (listener) => {
    const { url, settings, world } = origin;
    const { terms, connection } = main;
    const dialer = new Dialer({ ...settings, transport: connection.transport }, world);
    let isLost = false;
    const cancelTimer = world.clock.after(settings.connectTimeoutMs, () => {
      onLost(new DafsError('ETIMEDOUT', 'the server has made no request on it'));
    });
    const onLost = (reason: DafsError): void => {
      if (isLost) return;
      isLost = true;
      cancelTimer();
      dialer.cancel(reason);
      listener.onLost(reason);
    };
    const onChecked = (): void => {
      cancelTimer();
      listener.onChecked();
    };
    const open = async (): Promise<void> => {
      if (!terms?.backControlChannel)
        throw new DafsError('ENOTSUP', 'the server does not offer one');
      const session = await dialer.dial(url);
      session.connection.setReceiveDepth(2);
      // The server's requests are answered at once, but believed only when it has proved itself.
      let heldBack: (() => void)[] | undefined = [];
      const onceProven = (report: () => void): void => {
        if (heldBack) heldBack.push(report);
        else report();
      };
      const responder = new Responder(session.connection, main, {
        onCompletions(completions) {
          onceProven(() => {
            listener.onCompletions(completions);
          });
        },
        onChecked() {
          onceProven(onChecked);
        },
        onLost,
      });
      const purpose = { sessionId: terms.sessionId, use: BACK_CONTROL_CHANNEL };
      await bind(session, purpose, settings.auth, responder);
      for (const report of heldBack) if (!isLost) report();
      heldBack = undefined;
    };
    open().catch((error: unknown) => {
      onLost(error instanceof DafsError ? error : new DafsError('EIO', String(error)));
    });
    return () => {
      onLost(new DafsError('ECANCELED', 'the session has ended'));
    };
  };
}
