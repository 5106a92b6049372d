// One run of a `dafs cell` command.
import { type Command } from 'commander';

import { asError, printable } from '../../base/errors.js';
import type { Cell } from '../../federation/admin/cell.js';
import { openCell } from '../../federation/admin/open.js';
import type { CellOptions } from '../../federation/admin/options.js';
import type { WatchOptions } from '../../federation/admin/servers.js';
import type { CopyOutcome } from '../../federation/peers/messages.js';
import { ExitStatus, Failure, reasonOf } from '../failure.js';
import { readPem } from '../named-file.js';
import { humanSize } from '../output/layout.js';
import { showText, toJson } from '../output/names.js';
import { Progress } from '../output/progress.js';
import { ReaderGone, StandardOutput } from '../output/standard-output.js';
import { variable } from '../secrets/credentials.js';
import { MAX_TIMER_MS, secondsWithin } from '../values.js';
import { addLdapOptions, type LdapFlags, ldapOptionsOf } from './repository-flags.js';

interface Flags extends LdapFlags {
  tlsCa?: string;
  serverTimeout?: number;
  quiet?: boolean;
  json?: boolean;
}

export class Errand {
  readonly output = new StandardOutput();
  readonly options: CellOptions;
  private readonly progress: Progress;
  private cell: Cell | undefined;

  constructor(
    readonly address: string,
    private readonly flags: Flags,
  ) {
    const ca = flags.tlsCa ?? variable('DAFS_TLS_CA');
    this.progress = new Progress(process.stderr.isTTY && !flags.quiet);
    this.options = {
      ldap: ldapOptionsOf(address, flags),
      ca: ca && readPem(ca, '--tls-ca'),
      timeoutMs: flags.serverTimeout,
      onWarning: (message) => {
        this.progress.clear();
        console.error(`dafs: warning: ${printable(message)}`);
      },
    };
  }

  async open(
    how: (address: string, options: CellOptions) => Promise<Cell> = openCell,
  ): Promise<Cell> {
    return (this.cell = await how(this.address, this.options));
  }

  /** Shows the progress of an update or a move, and then what it has done. */
  async copy(name: string, work: (options: WatchOptions) => Promise<CopyOutcome>): Promise<void> {
    const outcome = await this.progress.follow(showText(name), (show) =>
      work({
        onProgress({ phase, bytes, totalBytes }) {
          show(bytes, totalBytes, phase);
        },
      }),
    );
    const { files, bytes, wireBytes, heldMs } = outcome;
    this.progress.clear();
    const line = `${showText(name)}: ${files} file${files === 1 ? '' : 's'}, ${humanSize(bytes)}B; ${humanSize(wireBytes)}B sent, writers held for ${heldMs} ms`;
    if (this.flags.json) await this.output.write(`${toJson(outcome)}\n`);
    else if (!this.flags.quiet) await this.output.write(`${line}\n`);
  }

  async run(work: () => Promise<unknown>): Promise<void> {
    try {
      await work();
    } catch (thrown) {
      const error: NodeJS.ErrnoException = asError(thrown);
      this.progress.clear();
      if (error instanceof ReaderGone) return;
      if (
        !(error instanceof Failure) &&
        (error.code === undefined || error.code.startsWith('ERR_'))
      )
        throw error;
      const { path } = error as NodeJS.ErrnoException;
      const subject = path === undefined ? '' : `${showText(path)}: `;
      const reason = error instanceof Failure ? error.message : subject + reasonOf(error);
      console.error(`dafs: ${reason}`);
      process.exitCode = ExitStatus.FAILED;
    } finally {
      await this.cell?.close();
    }
  }
}

type Work = (errand: Errand, operands: string[], options: never) => Promise<unknown>;

/** Completes a command that has all of its own options. Its first argument is the cell. */
export function defineErrand(command: Command, examples: string[], work: Work): void {
  addLdapOptions(command)
    .option(
      '--tls-ca <file>',
      "for dafs+tls://: trust these authorities, and not Node's own (env: DAFS_TLS_CA)",
    )
    .option(
      '--server-timeout <seconds>',
      'a server that is silent this long is down (default: 5)',
      secondsWithin(100, MAX_TIMER_MS),
    )
    .addHelpText(
      'after',
      `\nExamples:\n${examples.map((line) => `  dafs cell ${line}`).join('\n')}`,
    )
    .action(() => {
      const [address = '', ...operands] = command.processedArgs.flat() as string[];
      const errand = new Errand(address, command.opts());
      return errand.run(() => work(errand, operands, command.opts<never>()));
    });
}
