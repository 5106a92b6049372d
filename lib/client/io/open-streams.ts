import { ReadStream, type WriteStream } from 'node:fs';

/** A stream that may still read or write. */
export interface StreamUse {
  readonly stream: ReadStream | WriteStream;
  /** The file that it was made from, unless it opens its own. */
  readonly owner: object | undefined;
  /** Settles when it has made its last call, apart from closing the file. */
  readonly done: Promise<void>;
}

/** Lets a file or a client that is being closed finish its streams first. */
export class OpenStreams {
  private readonly uses = new Set<StreamUse>();

  add(use: StreamUse): void {
    this.uses.add(use);
    void use.done.then(() => this.uses.delete(use));
  }

  /** As in node:fs: a file's read streams are destroyed, and its write streams are ended. */
  finishThoseOf(owner: object): Promise<unknown> | undefined {
    const uses = [...this.uses].filter((use) => use.owner === owner);
    for (const { stream } of uses) {
      if (!(stream instanceof ReadStream) && !stream.writableEnded && !stream.destroyed)
        stream.end();
    }
    return finish(uses);
  }

  /** A write stream that has not been ended is left to fail: ending it would pass it off as whole. */
  finishAll(): Promise<unknown> | undefined {
    return finish([...this.uses]);
  }
}

/** Undefined if there is nothing to wait for. */
function finish(uses: readonly StreamUse[]): Promise<unknown> | undefined {
  const ending: Promise<void>[] = [];
  for (const { stream, done } of uses) {
    if (stream instanceof ReadStream) stream.destroy();
    else if (stream.writableEnded) ending.push(done);
  }
  return ending.length > 0 ? Promise.all(ending) : undefined;
}
