import { asError } from '../../base/errors.js';
import { reasonOf } from '../failure.js';

/** This is also the JSON of `dafs doctor`. */
export interface Finding {
  check: string;
  /** `'warning'`: it works, but not as well as it could. */
  status: 'ok' | 'warning' | 'no';
  detail: string;
  remedy: string | null;
}

export function ok(check: string, detail: string): Finding {
  return { check, status: 'ok', detail, remedy: null };
}

export function no(check: string, detail: string, remedy: string): Finding {
  return { check, status: 'no', detail, remedy };
}

/** Where the reason of one of our errors goes on to say what to do. */
const ADVICE = /^(.*)[:;] ((?:install|load|raise|build|give|set|add|name) .*)$/s;

/** `remedy` is for an error that names none. */
export function failed(check: string, thrown: unknown, remedy: string): Finding {
  const reason = reasonOf(asError(thrown));
  const [, detail = reason, advice = remedy] = ADVICE.exec(reason) ?? [];
  return no(check, detail, advice);
}
