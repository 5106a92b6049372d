// On shm a reference is a descriptor of the server's file, which we read while its token stands.
import { DafsError } from '../../base/errors.js';
import { type Reference, VIEW_SLOTS } from '../../protocol/references.js';
import { addon, native } from '../../transport/addon.js';
import { type Connection } from '../../transport/connection.js';
import { engine } from '../../transport/engine.js';
import { type Piece } from '../io/piece.js';
import { type Holding } from '../recovery/holding.js';
import { type Directory } from './directory.js';
import { hold } from './pacer.js';

interface View {
  readonly key: number;
  /** The addon's number for the descriptor. */
  readonly file: number;
  token: number;
}

export class Views implements Directory {
  private readonly addon = addon();
  private readonly views = new Map<Holding, View>();

  constructor(private readonly connection: Connection) {}

  isReady(): boolean {
    return true;
  }

  learn(holding: Holding, { key, address: token }: Reference): boolean {
    const view = this.views.get(holding);
    if (view?.key === key) {
      view.token = token;
      return true;
    }
    for (const [other, each] of this.views)
      if (other === holding || each.key % VIEW_SLOTS === key % VIEW_SLOTS) this.forget(other);
    try {
      const file = native((loaded) => loaded.takeView(this.connection.id, key));
      if (file !== undefined) this.views.set(holding, { key, file, token });
      return file !== undefined;
    } catch (error) {
      // A file that cannot be mapped is read with ordinary requests.
      if (error instanceof DafsError) return false;
      throw error;
    }
  }

  read(holding: Holding, piece: Piece, isOverdue: boolean): boolean {
    const view = this.views.get(holding);
    if (!view) return false;
    const { transfer, start, length } = piece;
    const count = this.addon.readView(
      this.connection.id,
      view.key,
      view.token,
      view.file,
      transfer.position + start,
      transfer.data,
      transfer.offset + start,
      length,
    );
    if (count === undefined) piece.onReferenceMissed();
    else if (!isOverdue) piece.onReferenceRead(count);
    else {
      hold(piece.onReferenceRead.bind(piece, count));
      engine().run(); // the pool may have mapped more of the file
    }
    return true;
  }

  forget(holding: Holding): void {
    const view = this.views.get(holding);
    if (!view) return;
    this.views.delete(holding);
    this.addon.closeFile(view.file);
    engine().run();
  }

  afterClose(): void {
    this.addon.dropAbandonedViews(this.connection.id);
    engine().run();
  }

  close(): void {
    for (const holding of this.views.keys()) this.forget(holding);
  }
}
