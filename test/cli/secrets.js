// Passwords, certificates and a terminal to type at.
import { execFileSync, spawn } from 'node:child_process';
import { randomBytes, scryptSync } from 'node:crypto';
import { join } from 'node:path';

import { CLI, needs } from '../support/environment.js';
import { finished, plainEnvironment, run } from '../support/fixtures.js';

export const NEEDS_TERMINAL = { skip: needs({ bsdutils: 'script' }) };
export const NEEDS_OPENSSL = { skip: needs({ openssl: 'openssl' }) };

/** A line of a password file, with a hash that costs next to nothing. */
export function entry(user, password) {
  const salt = randomBytes(16);
  const key = scryptSync(password, salt, 32, { N: 16, r: 1, p: 1 });
  const encoded = [salt, key].map((part) => part.toString('base64').replace(/=+$/, ''));
  return `${user}:$scrypt$ln=4,r=1,p=1$${encoded.join('$')}`;
}

/** NAME.pem and NAME.key in `directory`, for 127.0.0.1. It is its own authority. */
export function makeCertificate(directory, name) {
  const [cert, key] = ['pem', 'key'].map((ending) => join(directory, `${name}.${ending}`));
  const request = 'req -x509 -newkey ed25519 -nodes -days 2 -addext subjectAltName=IP:127.0.0.1';
  const files = ['-subj', `/CN=${name}`, '-out', cert, '-keyout', key];
  execFileSync('openssl', [...request.split(' '), ...files], { stdio: 'ignore' });
  return { cert, key };
}

/** The same text, as editors and shells save it. */
export function savedForms(text) {
  const wide = (each) => Buffer.from(each, 'utf16le');
  const crlf = text.replaceAll('\n', '\r\n');
  return Object.entries({
    'a byte-order mark': `\ufeff${text}`,
    'UTF-16': wide(`\ufeff${crlf}`),
    'big-endian UTF-16': wide(`\ufeff${text}`).swap16(),
    'UTF-16 without a mark': wide(text),
    CRLF: crlf,
    CR: text.replaceAll('\n', '\r'),
    'no last line end': text.trimEnd(),
  });
}

/** With no terminal to ask at, also when the tests are run from one. */
export function unattended(args, options) {
  return run(process.execPath, [CLI, ...args], { detached: true, ...options });
}

/** Types each of `keys` at a prompt of its own. Gives all that the terminal has shown. */
export async function typing(t, args, keys) {
  const words = [process.execPath, CLI, ...args].map((word) => `'${word}'`).join(' ');
  const command = `trap : INT; was=$(stty -g); ${words}; echo "status $?"
    [ "$was" = "$(stty -g)" ] && echo restored`;
  const env = plainEnvironment({ SHELL: '/bin/sh' });
  const child = spawn('script', ['-qec', command, '/dev/null'], { env });
  t.teardown(() => child.kill('SIGKILL'));
  const ended = finished(child);
  let [shown, typed] = ['', 0];
  child.stdout.on('data', (data) => {
    shown += data;
    const prompts = shown.match(/(assword of \S+( at \S+)?|Again): /g) ?? [];
    while (typed < prompts.length) child.stdin.write(keys[typed++] ?? '\x04');
  });
  return (await ended).stdout.replaceAll('\r', '');
}
