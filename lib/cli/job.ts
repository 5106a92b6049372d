// One run of a file command: its connections, its output and its exit status.
import { setMaxListeners } from 'node:events';

import { type Command } from 'commander';

import { invalidValue } from '../base/errors.js';
import { parseUrl } from '../base/url.js';
import type { ConnectOptions } from '../client/options.js';
import { addConnectionOptions, type ConnectionFlags, connectOptionsOf } from './connection.js';
import { blaming, ExitStatus, Failure } from './failure.js';
import { type Origin, type Place } from './files/place.js';
import { Volumes } from './files/volumes.js';
import { Progress } from './output/progress.js';
import { ReaderGone, StandardOutput } from './output/standard-output.js';
import { Credentials } from './secrets/credentials.js';

export interface JobOptions extends ConnectionFlags {
  verbose?: boolean;
  quiet?: boolean;
}

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

const OPERANDS = `
A path is local, or a URL: dafs[+tls]://[user@]host[:port]/path, in which %XX is one byte.
A user's password comes from --password-from, DAFS_PASSWORD or the terminal.
Exit status: 0, 1 if anything failed, 2 for a wrong call.`;

export const URL_NOTES = `
A URL is dafs[+tls]://[user@]host[:port]/path, in which %XX is one byte.
A user's password comes from --password-from, DAFS_PASSWORD or the terminal.
Exit status: 0, 1 if anything failed, 2 for a wrong call.`;

export class Job {
  readonly output = new StandardOutput();
  readonly progress: Progress;
  private readonly volumes: Volumes;
  private readonly credentials: Credentials;
  private readonly interruption = new AbortController();

  constructor(private readonly options: JobOptions) {
    this.credentials = new Credentials(options, () => {
      this.progress.clear();
    });
    this.volumes = new Volumes(connectOptionsOf(options), this.credentials);
    setMaxListeners(0, this.signal); // every file under way listens
    this.progress = new Progress(process.stderr.isTTY && !options.quiet);
  }

  /** Aborts when the user interrupts work that runs under `deferringSignals`. */
  get signal(): AbortSignal {
    return this.interruption.signal;
  }

  place(argument: string): Place {
    return this.volumes.place(argument);
  }

  remotePlace(argument: string): Place {
    const place = this.place(argument);
    if (place.isRemote) return place;
    throw invalidValue(`${place.shown}: not a URL; give dafs://host[:port]/path`);
  }

  /** For a command that makes its own connections. It may ask for a password. */
  async connectOptionsAt({ url, disguise }: Origin): Promise<ConnectOptions> {
    const login = this.credentials.loginAt(parseUrl(url));
    const proof = await blaming({ shown: disguise ?? url }, () => login(this.signal));
    return { ...connectOptionsOf(this.options), ...proof };
  }

  /** From now on, only a server that answers is waited for. */
  losePatience(): void {
    this.volumes.losePatience();
  }

  /** Reports a failure of `work`, so that the command can go on. Tells whether it went well. */
  async attempt(work: () => Promise<unknown>): Promise<boolean> {
    this.signal.throwIfAborted();
    try {
      await work();
      return true;
    } catch (error) {
      if (!(error instanceof Failure) || this.signal.aborted) throw error;
      this.report(error);
      return false;
    }
  }

  /** For --verbose. The work matters more than the telling, and goes on if nobody reads. */
  async tell(line: string): Promise<void> {
    if (!this.options.verbose || this.output.isBroken) return;
    this.progress.clear();
    await this.output.write(`${line}\n`).catch((error: unknown) => {
      if (error instanceof Failure) this.report(error);
    });
  }

  /** Lets `work` remove what it has half made before a signal acts. A second one acts at once. */
  async deferringSignals(work: () => Promise<void>): Promise<void> {
    let received: NodeJS.Signals | undefined;
    const stopListening = (): void => {
      for (const signal of SIGNALS) process.off(signal, onSignal);
    };
    const onSignal = (signal: NodeJS.Signals): void => {
      received = signal;
      stopListening();
      this.interruption.abort();
      this.losePatience();
    };
    for (const signal of SIGNALS) process.on(signal, onSignal);
    try {
      await work();
    } catch (error) {
      // The signal below may take a moment to end the process, and explains itself.
      if (!received) throw error;
      process.exitCode = 1;
    } finally {
      stopListening();
      this.progress.clear();
      if (received) process.kill(process.pid, received);
    }
  }

  async run(work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      if (error instanceof Failure) this.report(error);
      else if (!(error instanceof ReaderGone)) throw error;
    } finally {
      await this.disconnect();
    }
  }

  disconnect(): Promise<void> {
    return this.volumes.close();
  }

  private report(failure: Failure): void {
    this.progress.clear();
    console.error(`dafs: ${failure.message}`);
    process.exitCode = ExitStatus.FAILED;
  }
}

type Work = (job: Job, operands: string[], options: never) => Promise<void>;

/** Completes a command that has all its options. */
export function defineCommand(
  command: Command,
  examples: string[],
  work: Work,
  notes: string,
): void {
  command
    .addHelpText('after', `\nExamples:\n${examples.map((line) => `  ${line}\n`).join('')}${notes}`)
    .action(() => {
      const options = command.opts<JobOptions>();
      const job = new Job(options);
      return job.run(() => work(job, command.processedArgs.flat() as string[], options as never));
    });
}

/** Completes a command whose arguments are paths and URLs. */
export function defineFileCommand(
  command: Command,
  examples: string[],
  work: Work,
  notes = OPERANDS,
): void {
  defineCommand(addConnectionOptions(command), examples, work, notes);
}
