import { type Field } from './layout.js';
import { type Reader, type Writer } from './wire.js';

/** The classes of draft section 4.3.1, which decide how a request may be chained. */
export type ProcedureClass = 'special' | 'bulk' | 'simple' | 'modifying' | 'locking';

/** A fixed section. Fields named `file` and `stateId` are the ones that a chain passes on. */
export type Section<T> = Field<T> & { readonly offsets: Readonly<Record<string, number>> };

export interface Procedure<Arguments = unknown, Result = unknown> {
  readonly number: number;
  readonly class: ProcedureClass;
  readonly arguments: Section<Arguments>;
  readonly result: Section<Result>;
  /** For one that changes something, although its class does not say so. */
  readonly isKept?: boolean;
}

export function procedure<A extends Field<unknown>, R extends Field<unknown>>(
  number: number,
  procedureClass: ProcedureClass,
  argumentsLayout: A,
  result: R,
): { number: number; class: ProcedureClass; arguments: A; result: R } {
  return { number, class: procedureClass, arguments: argumentsLayout, result };
}

/** Appends a fixed section and its heap. */
export function writeSection<T>(writer: Writer, section: Field<T>, value: T): void {
  const at = writer.allocate(section.size, 8);
  section.write(writer, at, at, value);
}

/** Whether a reply must be kept for a client that may have missed it (draft section 5.2.1). */
export function changesState(procedure: Procedure): boolean {
  return (
    procedure.class === 'modifying' || procedure.class === 'locking' || procedure.isKept === true
  );
}

export function readSection<T>(reader: Reader, section: Field<T>, at: number): T {
  return section.read(reader, at, at);
}
