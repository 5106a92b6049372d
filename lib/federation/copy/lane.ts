// Sends steps over one connection: many in a message, and the next made ready while the last is out.
import { doNothing } from '../../base/abort.js';
import { type Peer } from '../peers/peer.js';
import { type Sums } from './blocks.js';
import { type Step } from './steps.js';

const MESSAGE_BYTES = 896 * 1024;
const MESSAGE_STEPS = 512;
/** What the receiver copies for one message, so that it answers often. */
const COPIED_BYTES = 32 * 1024 * 1024;

export class Lane {
  private steps: Step[] = [];
  private body: Buffer[] = [];
  private bytes = 0;
  private copiedBytes = 0;
  private sent: Promise<unknown> = Promise.resolve();

  constructor(
    readonly peer: Peer,
    private readonly copy: string,
  ) {}

  async add(step: Step, data?: Buffer): Promise<void> {
    const last = this.steps.at(-1);
    const continues =
      step.do === 'copy' &&
      last?.do === 'copy' &&
      last.file === step.file &&
      last.position + last.length === step.position &&
      last.from + last.length === step.from;
    if (continues) last.length += step.length;
    else this.steps.push(step);
    if (step.do === 'copy') this.copiedBytes += step.length;
    if (data) this.body.push(data);
    this.bytes += data?.length ?? 0;
    if ('description' in step)
      for (const [, value] of step.description?.extended ?? []) this.bytes += value.length;
    if (
      this.bytes >= MESSAGE_BYTES ||
      this.steps.length >= MESSAGE_STEPS ||
      this.copiedBytes >= COPIED_BYTES
    )
      await this.send();
  }

  async sumsOf(basis: string | number): Promise<Sums | undefined> {
    const { output, body } = await this.peer.callForBytes('sums', { copy: this.copy, basis });
    return output ? { ...output, bytes: body } : undefined;
  }

  /** Settles when all has been done. */
  async finish(): Promise<void> {
    if (this.steps.length > 0) await this.send();
    await this.sent;
  }

  private async send(): Promise<void> {
    const { steps, body, copy } = this;
    [this.steps, this.body, this.bytes, this.copiedBytes] = [[], [], 0, 0];
    await this.sent;
    this.sent = this.peer.call('apply', { copy, steps }, body);
    // This only prevents an unhandled rejection: the next `send` or `finish` throws the error.
    this.sent.catch(doNothing);
  }
}
