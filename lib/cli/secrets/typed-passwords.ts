// A password that is typed into an argument is refused, and no message repeats it.
import { printable } from '../../base/errors.js';
import { hasScheme, passwordIn, refusePassword, withoutSecrets } from '../../base/url.js';

/** Without what leads up to it in --flag=URL and NAME=URL. */
function urlIn(word: string): string | undefined {
  const url = word.replace(/^[^:/]*=/, '');
  return hasScheme(url) ? url : undefined;
}

export function refusePasswordIn(url: string): void {
  refusePassword(url, 'give that in DAFS_PASSWORD, with --password-from or at the prompt');
}

/** Before anything can be done with such a word, or said about it. */
export function refuseTypedPasswords(words: readonly string[]): void {
  // The arguments of the program that `dafs lock` runs are its own affair.
  const dashes = words[0] === 'lock' ? words.indexOf('--') : -1;
  for (const url of words.slice(0, dashes < 0 ? undefined : dashes + 2).map(urlIn))
    if (url !== undefined) refusePasswordIn(url);
}

/** For messages that quote an argument: a URL that only may have a password, or --password=WORD. */
export function withoutTypedPasswords(message: string, words: readonly string[]): string {
  let safe = message.replace(/(unknown option '--[^=']*=).*'/s, "$1…'");
  for (const url of words.map(urlIn)) {
    if (url === undefined || !passwordIn(url)) continue;
    for (const form of [url, printable(url)])
      safe = safe.replaceAll(form, () => printable(withoutSecrets(url)));
  }
  return safe;
}
