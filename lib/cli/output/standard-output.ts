import { createWriteStream, fstatSync } from 'node:fs';

import { hasCode } from '../../base/errors.js';
import { Failure, reasonOf } from '../failure.js';

/** As after `| head`. It ends a command without a word. */
export class ReaderGone extends Error {}

/** Writes that wait for their reader, and hear of their failure. */
export class StandardOutput {
  readonly shown = 'standard output';
  private stream: NodeJS.WritableStream | undefined;
  private failure: Error | undefined;

  get isBroken(): boolean {
    return this.failure !== undefined;
  }

  /** `data` may be used again once this resolves. */
  async write(data: string | Buffer): Promise<void> {
    if (this.failure) throw new ReaderGone(); // the first failure has said it all
    if (data.length === 0) return;
    const stream = (this.stream ??= open());
    const error = await new Promise<Error | null | undefined>((done) => stream.write(data, done));
    if (!error) return;
    this.failure = error;
    throw hasCode(error, 'EPIPE', 'ECONNRESET')
      ? new ReaderGone()
      : new Failure(this, reasonOf(error));
  }
}

function open(): NodeJS.WritableStream {
  // On a file, process.stdout takes a short write for a whole one, and would hide a full disk.
  const stream: NodeJS.WritableStream = fstatSync(1).isFile()
    ? createWriteStream('', { fd: 1, autoClose: false })
    : process.stdout;
  // Each write gets its error through its own callback.
  return stream.on('error', () => undefined);
}
