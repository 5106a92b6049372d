// Asks on the terminal, without echo. Standard input and output stay free for the command's data.
import { on } from 'node:events';
import { openSync, writeSync } from 'node:fs';
import { isatty, ReadStream } from 'node:tty';

import { type ByteString, toBuffer } from '../../base/byte-string.js';

const Key = { INTERRUPT: '\x03', END: '\x04', ERASE_LINE: '\x15' } as const;
const ERASE = ['\x7f', '\b'];
/** Ctrl-Z and Ctrl-\, which nobody means as part of a password. */
const IGNORED = ['\x1a', '\x1c'];
/** A character of UTF-8. */
const LAST_CHARACTER = /[^\x80-\xbf]?[\x80-\xbf]*$/;

interface Terminal {
  input: number;
  output: number;
  /** Whom the keyboard would interrupt, as kill(2) has it. */
  foreground: number;
}

function openTerminal(): Terminal | undefined {
  try {
    const descriptor = openSync('/dev/tty', 'r+');
    return { input: descriptor, output: descriptor, foreground: 0 };
  } catch {
    // Under `su -c`, there is a terminal that is not the controlling one.
    return isatty(0) ? { input: 0, output: 2, foreground: process.pid } : undefined;
  }
}

function edited(line: ByteString, key: string): ByteString {
  if (key === Key.ERASE_LINE) return '';
  if (ERASE.includes(key)) return line.replace(LAST_CHARACTER, '');
  return IGNORED.includes(key) ? line : line + key;
}

async function* keysOf(input: ReadStream, signal: AbortSignal | undefined): AsyncGenerator<string> {
  for await (const [chunk] of on(input, 'data', { signal, close: ['end'] }))
    yield* (chunk as Buffer).toString('latin1').replaceAll('\r\n', '\r');
}

/**
 * Gives an answer for each question, or fewer if the input ends; undefined if there is no terminal.
 * Ctrl-C sends SIGINT, as ever. A caller that outlives that signal must abort `signal`.
 */
export async function askUnseen(
  questions: readonly string[],
  signal?: AbortSignal,
): Promise<Buffer[] | undefined> {
  signal?.throwIfAborted();
  const terminal = openTerminal();
  if (!terminal) return undefined;
  const say = (text = ''): number => writeSync(terminal.output, text);
  const input = new ReadStream(terminal.input).setRawMode(true);
  const answers: Buffer[] = [];
  try {
    let line = '';
    say(questions[0]);
    for await (const key of keysOf(input, signal)) {
      if (key === Key.INTERRUPT) {
        input.setRawMode(false);
        say('\n');
        process.kill(terminal.foreground, 'SIGINT');
      } else if (key === '\r' || key === '\n' || key === Key.END) {
        say('\n');
        if (key === Key.END || answers.push(toBuffer(line)) === questions.length) break;
        line = '';
        say(questions[answers.length]);
      } else {
        line = edited(line, key);
      }
    }
    return answers;
  } finally {
    input.setRawMode(false).destroy();
  }
}
