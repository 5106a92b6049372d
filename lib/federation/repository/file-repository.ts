import { resolve } from 'node:path';

import { DafsError, hasCode } from '../../base/errors.js';
import { Gate } from '../../base/gate.js';
import { readRegularFile, rewriteFile } from '../../state/rewritten-file.js';
import { Namespace } from '../namespace/namespace.js';
import { formatCellFile, parseCellFile } from './cell-file.js';
import { cellExists, type Decision, isEmpty, noCell, type Repository } from './repository.js';

/** Before the umask. Servers may run as other users, and a cell holds no secret. */
const NEW_MODE = 0o666;

/** A cell in a JSON file. Writers take turns by flock(2), and replace the file whole. */
export class FileRepository implements Repository {
  readonly address: string;
  private readonly turns = new Gate();
  /** By its bytes, since a file's times can be too coarse to show a change. */
  private last: { bytes: Buffer; namespace: Namespace } | undefined;

  constructor(path: string) {
    this.address = resolve(path);
  }

  async create(name: string): Promise<Namespace> {
    const namespace = Namespace.empty(name);
    const fill = (old: Buffer): string => {
      if (old.length === 0) return formatCellFile(namespace);
      const { reason } = cellExists();
      throw this.about(new DafsError('EEXIST', `${reason}, or some other file`));
    };
    await rewriteFile(this.address, fill, NEW_MODE);
    return namespace;
  }

  async read(): Promise<Namespace> {
    const bytes = await readRegularFile(this.address).catch((error: unknown) => {
      throw this.about(error);
    });
    return this.parse(bytes);
  }

  update(decide: Decision): Promise<Namespace> {
    return this.rewrite((current) => {
      const change = decide(current);
      return isEmpty(change) ? current : current.with(change);
    });
  }

  repair(): Promise<Namespace> {
    return this.rewrite((current) => current.with({}));
  }

  close(): Promise<void> {
    return this.turns.alone(() => (this.last = undefined));
  }

  private rewrite(next: (current: Namespace) => Namespace): Promise<Namespace> {
    return this.turns.alone(async () => {
      let made: typeof this.last;
      let isOpen = false as boolean;
      await rewriteFile(this.address, (bytes) => {
        isOpen = true;
        const current = this.parse(bytes);
        const namespace = next(current);
        const text = namespace === current ? undefined : formatCellFile(namespace);
        made = { bytes: text === undefined ? bytes : Buffer.from(text), namespace };
        return text;
      }).catch((error: unknown) => {
        throw isOpen ? error : this.about(error);
      });
      this.last = made;
      return made?.namespace as Namespace;
    });
  }

  private parse(bytes: Buffer): Namespace {
    try {
      if (!this.last?.bytes.equals(bytes))
        this.last = { bytes, namespace: parseCellFile(bytes, this.address) };
      return this.last.namespace;
    } catch (error) {
      throw this.about(error);
    }
  }

  private about(error: unknown): unknown {
    const known = hasCode(error, 'ENOENT') ? noCell() : error;
    return known instanceof DafsError ? known.during('cell', this.address) : known;
  }
}
