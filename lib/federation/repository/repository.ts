import { DafsError } from '../../base/errors.js';
import { type Change, type Namespace } from '../namespace/namespace.js';

/** Gives the change to make, or throws to refuse. It runs again if another change has come first. */
export type Decision = (current: Namespace) => Change;

/** Where a cell's namespace is kept. Any number of processes may use one at the same time. */
export interface Repository {
  /** For messages. It holds no secret. */
  readonly address: string;
  /** Fails with EEXIST if there is a cell. */
  create(name: string): Promise<Namespace>;
  /** While nothing has changed this is cheap, and gives the same object. */
  read(): Promise<Namespace>;
  /** Changes take turns. Each is stable when this returns, and is seen whole or not at all. */
  update(decide: Decision): Promise<Namespace>;
  /** Makes a new revision of what is stored, after that was altered in some other way. */
  repair(): Promise<Namespace>;
  close(): Promise<void>;
}

export function isEmpty({ put = [], remove = [] }: Change): boolean {
  return put.length + remove.length === 0;
}

export function noCell(): DafsError {
  return new DafsError('ENOENT', 'there is no cell; make one with `dafs cell init`');
}

export function cellExists(): DafsError {
  return new DafsError('EEXIST', 'there is a cell already');
}
