// The rules for chains of requests (draft section 4.3).
import { type ProcedureClass } from './procedure.js';
import { Status } from './status.js';
import { fileHandle, stateId } from './types.js';

export const ChainFlag = {
  /** Another step follows. */
  FORWARD: 0x01,
  /** Continues the request before. */
  BACK: 0x02,
  /** Keep this simple request's result, as a modifying step follows. */
  SAVE: 0x04,
  /** Use the handle that the step before used or made. */
  HANDLE: 0x08,
  /** Use the last state id that the chain used or made. */
  STATE_ID: 0x10,
} as const;

/** What a step can take from the ones before it. */
export const PASSED_ON = [
  { field: 'file', flag: ChainFlag.HANDLE, size: fileHandle.size, lacking: Status.NOFILEHANDLE },
  { field: 'stateId', flag: ChainFlag.STATE_ID, size: stateId.size, lacking: Status.BAD_STATEID },
] as const;

const ALL_FLAGS = 0x1f;

/** Follows the requests of a channel in their order of arrival. */
export class ChainForm {
  private expectsStep = false;
  private afterBulk = false;

  /** Whether the last request promised another step. */
  get isOpen(): boolean {
    return this.expectsStep;
  }

  /** Takes the next request. False if it deserves CHAIN_FORM. */
  accept(flags: number, procedureClass: ProcedureClass): boolean {
    const forward = (flags & ChainFlag.FORWARD) !== 0;
    const back = (flags & ChainFlag.BACK) !== 0;
    const afterBulk = back && this.afterBulk;
    const wellFormed =
      (flags & ~ALL_FLAGS) === 0 &&
      back === this.expectsStep &&
      (procedureClass !== 'special' || flags === 0) &&
      (procedureClass !== 'modifying' || !afterBulk) &&
      ((flags & ChainFlag.SAVE) === 0 || (forward && procedureClass === 'simple')) &&
      ((flags & (ChainFlag.HANDLE | ChainFlag.STATE_ID)) === 0 || back);
    this.expectsStep = forward;
    this.afterBulk = afterBulk || procedureClass === 'bulk';
    return wellFormed;
  }
}
