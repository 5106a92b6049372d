// Names are bytes, and may be anybody's. These forms of them cannot steer a terminal.
import { isUtf8 } from 'node:buffer';

import { type ByteString, toBuffer, toByteString, toText } from '../../base/byte-string.js';
import { UNSAFE } from '../../base/errors.js';

/** What may be one UTF-8 character, or else any one byte. */
const SEQUENCE =
  /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|[^ -~]/g;
const WIDE = /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Katakana}\p{sc=Hangul}\p{Emoji_Presentation}]/gu;

function escapeUnsafe(bytes: ByteString, lead: string): string {
  return bytes.replace(SEQUENCE, (sequence) => {
    const buffer = toBuffer(sequence);
    if (isUtf8(buffer) && toText(sequence).search(UNSAFE) < 0) return toText(sequence);
    return buffer.toString('hex').replace(/../g, `${lead}$&`);
  });
}

/** With `\xNN` for each byte that is not safe text, as in a shell's `$'…'`. */
export function showName(bytes: ByteString): string {
  return escapeUnsafe(bytes.replaceAll('\\', '\\\\'), '\\x');
}

/** As `showName`, for a name that is text, such as a client's. */
export function showText(text: string): string {
  return showName(toByteString(text));
}

/** As the path of a URL that the commands take. */
export function showUrlPath(bytes: ByteString): string {
  return escapeUnsafe(bytes.replaceAll('%', '%25'), '%');
}

/** About how many columns of a terminal the text takes. */
export function widthOf(text: string): number {
  return Array.from(text.replace(/\p{Mn}/gu, '').replace(WIDE, '..')).length;
}

/** JSON has no bytes: what is not UTF-8 comes a second time, exactly, in Base64. */
export function jsonFields(key: string, bytes: ByteString): Record<string, string> {
  const buffer = toBuffer(bytes);
  return {
    [key]: toText(bytes),
    ...(!isUtf8(buffer) && { [`${key}Base64`]: buffer.toString('base64') }),
  };
}

export function toJson(value: object): string {
  return JSON.stringify(value).replace(
    UNSAFE,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
