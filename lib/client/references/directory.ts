import { type Reference } from '../../protocol/references.js';
import { type Piece } from '../io/piece.js';
import { type Holding } from '../recovery/holding.js';

/** The references of one connection, and the way to read them. It is bounded. */
export interface Directory {
  /** Whether it could use another now. It may start to get ready. */
  isReady(): boolean;
  /** `askedAt` is from before the read was sent. False if it is of no use. */
  learn(holding: Holding, reference: Reference, askedAt: number): boolean;
  /**
   * False if it has no reference. Otherwise the piece is finished or requested, now or later; but
   * not finished now if the event loop is overdue for a turn.
   */
  read(holding: Holding, piece: Piece, isOverdue: boolean): boolean;
  /** This client is about to change the file. */
  noteWrite?(holding: Holding): void;
  forget(holding: Holding): void;
  /** The server has closed a file. */
  afterClose?(): void;
  close(): void;
}
