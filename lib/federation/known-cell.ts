import { asError, hasCode, printable } from '../base/errors.js';
import { Gate } from '../base/gate.js';
import { type LdapOptions } from '../server/cell-options.js';
import { readRegularFile, rewriteFile } from '../state/rewritten-file.js';
import { type Namespace } from './namespace/namespace.js';
import { formatCellFile, parseCellFile } from './repository/cell-file.js';
import { openRepository } from './repository/open.js';
import { type Repository } from './repository/repository.js';

const COPY_MODE = 0o600;

export interface KnownCellSettings {
  cell: string;
  ldap?: LdapOptions | undefined;
  /** A file for the last namespace, so that a server can also start without the repository. */
  copyPath: string | undefined;
  pollMs: number;
  onChange: (namespace: Namespace) => void;
  warn: (message: string) => void;
}

async function readCopy({ copyPath, warn }: KnownCellSettings): Promise<Namespace | undefined> {
  if (copyPath === undefined) return undefined;
  try {
    return parseCellFile(await readRegularFile(copyPath), copyPath);
  } catch (error) {
    if (!hasCode(error, 'ENOENT'))
      warn(`the saved copy of the cell is of no use: ${asError(error).message}`);
    return undefined;
  }
}

/** A server's view of its cell. It follows the repository, and holds still while that is away. */
export class KnownCell {
  /** Why the last look at the repository has failed, if it has. */
  failure: Error | undefined;
  private readonly turns = new Gate();
  private readonly timer: NodeJS.Timeout;
  private saveFailure = '';

  private constructor(
    private readonly settings: KnownCellSettings,
    readonly repository: Repository,
    public namespace: Namespace,
    private saved: Namespace | undefined,
  ) {
    this.timer = setInterval(() => {
      if (this.turns.isIdle) void this.poll();
    }, settings.pollMs).unref();
  }

  /** It fails only if there is neither a repository nor a copy. */
  static async start(settings: KnownCellSettings): Promise<KnownCell> {
    const saved = await readCopy(settings);
    const repository = await openRepository(settings.cell, settings.ldap, saved);
    let failure: Error | undefined;
    const namespace = await repository.read().catch(async (error: unknown) => {
      failure = asError(error);
      if (saved) return saved;
      await repository.close();
      throw error;
    });
    const known = new KnownCell(settings, repository, namespace, saved);
    known.noteOutcome(failure);
    await known.turns.alone(() => known.save());
    return known;
  }

  /** Gives what the repository had after this was called, or fails. */
  refresh(): Promise<Namespace> {
    return this.turns.alone(async () => {
      const namespace = await this.repository.read().catch((error: unknown) => {
        this.noteOutcome(asError(error));
        throw error;
      });
      this.noteOutcome(undefined);
      if (namespace !== this.namespace) this.settings.onChange((this.namespace = namespace));
      await this.save();
      return namespace;
    });
  }

  /** As `refresh`, for callers that go on with the cell as it was last seen. A failure is logged. */
  async poll(): Promise<void> {
    try {
      await this.refresh();
    } catch (error) {
      // `refresh` has logged a failure to read the repository, but no other.
      if (error !== this.failure)
        this.settings.warn(`cannot apply a change of the cell: ${asError(error).message}`);
    }
  }

  close(): Promise<void> {
    clearInterval(this.timer);
    return this.turns.alone(() => this.repository.close());
  }

  private noteOutcome(failure: Error | undefined): void {
    const { warn } = this.settings;
    if (failure && failure.message !== this.failure?.message)
      warn(`going on with the cell as it was last seen: ${failure.message}`);
    if (!failure && this.failure) warn(`${printable(this.repository.address)} is back`);
    this.failure = failure;
  }

  private async save(): Promise<void> {
    const { namespace, settings } = this;
    if (namespace === this.saved || settings.copyPath === undefined) return;
    try {
      await rewriteFile(settings.copyPath, () => formatCellFile(namespace), COPY_MODE);
      this.saved = namespace;
      this.saveFailure = '';
    } catch (error) {
      const { message } = asError(error);
      if (message !== this.saveFailure) settings.warn(`cannot save the cell: ${message}`);
      this.saveFailure = message;
    }
  }
}
