// What a server needs of the cell that it belongs to. lib/federation hands it one.
import { type ValueOf } from '../protocol/layout.js';
import {
  type CELL_CALL,
  type Crossing,
  type FileVersion,
  type JOIN_CELL,
  type LOCATE,
  type Located,
} from '../protocol/procedures/cell.js';
import { type FileHandle } from '../protocol/types.js';
import { type Namespace } from '../storage/namespace.js';
import { type Place } from '../storage/store.js';
import { type KnownClient } from './clients/known-client.js';
import { type ServerContext } from './context.js';
import { type Caller } from './request.js';
import { type Session } from './session.js';

/** Its methods refuse with a Refusal. A client with a `fileset` is bound to that. */
export interface Cell {
  /** Before a client joins. Gives what it must wait for, and is then asked again. */
  admit(fileset: string | undefined): Promise<unknown> | undefined;
  /** `files`, with the junctions and the rules of the cell. */
  filesFor(files: Namespace, client: KnownClient): Namespace;
  rootOf(fileset: string): Promise<FileHandle>;
  /** From the server's root. */
  pathOf(fileset: string): Place | undefined;
  filesetAt(file: FileHandle): string | undefined;
  versionOf(fileset: string, file: FileHandle): FileVersion | undefined;

  locate(caller: Caller, asked: ValueOf<typeof LOCATE.arguments>): Promise<Located>;
  find(session: Session, fileset: string): Promise<Crossing>;
  /** Gives the handle that the file has here. */
  follow(caller: Caller, file: FileHandle, version: FileVersion, path: Place): Promise<FileHandle>;

  greet(session: Session, asked: ValueOf<typeof JOIN_CELL.arguments>): Promise<void>;
  carry(
    session: Session,
    part: ValueOf<typeof CELL_CALL.arguments>,
  ): Promise<ValueOf<typeof CELL_CALL.result>>;

  /** Call when the server is listening. No client is admitted before. */
  start(url: string): Promise<void>;
  close(): Promise<void>;
}

export type JoinCell = (server: ServerContext) => Promise<Cell>;
