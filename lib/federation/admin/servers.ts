// How a command speaks to the servers of a cell.
import { type Abortable, checkSignal, unlessAborted } from '../../base/abort.js';
import { concurrently } from '../../base/concurrently.js';
import { DafsError } from '../../base/errors.js';
import { type TlsMaterial } from '../../transport/tls-options.js';
import { placeOfUrl } from '../namespace/changes.js';
import { type Namespace } from '../namespace/namespace.js';
import {
  type CallName,
  type CopyOutcome,
  type CopyProgress,
  type InputOf,
  type Outputs,
  type Probed,
} from '../peers/messages.js';
import { Peer, type PeerSettings } from '../peers/peer.js';

const AT_ONCE = 32;
/** A server that copies may be slow to answer, and is not given up as soon as others. */
const JOB_TIMEOUT_MS = 60_000;

export interface WatchOptions extends Abortable {
  /** Called several times a second. */
  onProgress?: ((progress: CopyProgress) => void) | undefined;
}

export class Servers {
  constructor(
    private readonly cell: string,
    private readonly ca: TlsMaterial['ca'],
    private readonly timeoutMs: number,
    private readonly warn: (message: string) => void,
  ) {}

  ask<Name extends CallName>(
    url: string,
    name: Name,
    input: InputOf<Name>,
  ): Promise<Outputs[Name]> {
    return Peer.ask(url, this.settings(this.timeoutMs), name, input);
  }

  /** By URL: each one's answer, or why there is none. */
  async askAll<Name extends CallName>(
    namespace: Namespace,
    name: Name,
    input: InputOf<Name>,
  ): Promise<Map<string, Outputs[Name] | DafsError>> {
    const answers = new Map<string, Outputs[Name] | DafsError>();
    await concurrently(namespace.all('server'), AT_ONCE, async ({ url }) => {
      try {
        answers.set(url, await this.ask(url, name, input));
      } catch (error) {
        if (!(error instanceof DafsError)) throw error;
        answers.set(url, error);
      }
    });
    return answers;
  }

  /** Settles when every server that answers shows this revision. */
  async tell(namespace: Namespace): Promise<void> {
    const { revision } = namespace.head;
    for (const [url, answer] of await this.askAll(namespace, 'refresh', { revision })) {
      if (answer instanceof DafsError)
        this.warn(
          `a server has not been told, and will find the change by itself: ${answer.reason}`,
        );
      else for (const problem of answer.problems) this.warn(`${url}: ${problem}`);
    }
  }

  async probe(url: string): Promise<Probed & { path: string }> {
    const { server, path } = placeOfUrl(url);
    return { ...(await this.ask(server, 'probe', { path })), path };
  }

  /** Has the server do what this revision asks for the fileset. A signal ends the watching, and not the work. */
  async run(
    url: string,
    { head: { revision } }: Namespace,
    fileset: string,
    { onProgress, signal }: WatchOptions,
  ): Promise<CopyOutcome> {
    checkSignal(signal);
    await this.ask(url, 'refresh', { revision });
    const peer = await Peer.open(url, this.settings(JOB_TIMEOUT_MS));
    try {
      const { job } = await peer.call('start', { fileset });
      for (;;) {
        const { progress, outcome, failure } = await unlessAborted(
          peer.call('watch', { job }),
          signal,
        );
        if (failure) throw new DafsError(failure.code, failure.reason);
        onProgress?.(progress);
        if (outcome) return outcome;
      }
    } finally {
      peer.close();
    }
  }

  private settings(timeoutMs: number): PeerSettings {
    return { cell: this.cell, ca: this.ca, timeoutMs };
  }
}
