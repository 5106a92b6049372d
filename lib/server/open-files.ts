import { type FileHandle } from '../protocol/types.js';
import { type Open } from './opens.js';

/** Who has which file open, over all of a server's sessions. */
export class OpenFiles {
  count = 0;
  private readonly byFile = new Map<FileHandle, Set<Open>>();
  private readonly denyingDelete = new Set<Open>();

  /** Whether a name must be looked at before it is removed. */
  get anyDeniesDelete(): boolean {
    return this.denyingDelete.size > 0;
  }

  add(open: Open): void {
    this.byFile.set(open.file, (this.byFile.get(open.file) ?? new Set<Open>()).add(open));
    this.count++;
  }

  denyDelete(open: Open): void {
    this.denyingDelete.add(open);
  }

  remove(open: Open): void {
    const opens = this.byFile.get(open.file);
    opens?.delete(open);
    if (opens?.size === 0) this.byFile.delete(open.file);
    this.denyingDelete.delete(open);
    this.count--;
  }

  isOpen(file: FileHandle): boolean {
    return this.byFile.has(file);
  }

  deniesDelete(file: FileHandle): boolean {
    return [...(this.byFile.get(file) ?? [])].some((open) => this.denyingDelete.has(open));
  }
}
