// Node reads its arguments as UTF-8, which spoils a name that is not. Such an argument is fetched
// again, and carried through the parser with a lone surrogate for each byte above 127.
import { readFileSync } from 'node:fs';

import { type ByteString, toByteString, toText } from '../base/byte-string.js';
import { invalidValue } from '../base/errors.js';

const SURROGATES = 0xdc00;
const REPLACEMENT = '\ufffd';

export function commandLine(): string[] {
  const given = process.argv.slice(2);
  if (!given.some((argument) => argument.includes(REPLACEMENT))) return given;
  const exact = readFileSync('/proc/self/cmdline', 'latin1')
    .split('\0')
    .slice(-given.length - 1);
  return given.map((argument, index) => {
    const bytes = exact[index] ?? '';
    if (toText(bytes) !== argument || toByteString(argument) === bytes) return argument;
    return bytes.replace(/[\x80-\xff]/g, (byte) =>
      String.fromCharCode(SURROGATES + byte.charCodeAt(0)),
    );
  });
}

/** The bytes that the user gave for an argument of `commandLine()`. */
export function bytesOfArgument(argument: string): ByteString {
  if (argument.isWellFormed()) return toByteString(argument);
  return Buffer.from(argument, 'latin1').toString('latin1'); // keeps each unit's low byte
}

/** `words` are those of a command that is to be run, and `usage` is what comes before them. */
export function checkCommand(words: string[], usage: string): void {
  // Without the dashes, options meant for the command would be taken for ours.
  if (!words[0] || commandLine().at(-words.length - 1) !== '--')
    throw invalidValue(`give a command after two dashes: ${usage} -- COMMAND`);
  if (!words.every((word) => word.isWellFormed()))
    throw invalidValue('the command and its arguments must be UTF-8 text');
}
