// The parsers of URLs and of password files, on damaged text.
import assert from 'node:assert/strict';

import t from 'tap';

import { formatUrl, parseUrl } from '../../dist/base/url.js';
import { isUserName, parsePasswordFile } from '../../dist/server/auth/password-file.js';
import { mutate } from './mutate.js';
import { forEachSeed } from './seeds.js';

const SECRET = 'hunter2';
const PIECES = [
  ...':/@[]%?#\\.,$*= \t\r\n\0\u00e9\u0301\u0130\u2028\ufeff\ufffd\u{1f600}',
  ...['\ud800', '%00', '%2F', '%ff', '%zz', '%40', '%3A', '..', '//', '::', '0', '65536', '99'],
];

/** Inserts, removes and repeats pieces, but leaves SECRET whole. */
function garble(random, text) {
  const parts = text.match(new RegExp(`${SECRET}|.`, 'gs'));
  do {
    const at = random.below(parts.length + 1);
    const repeated = parts.slice(at, at + random.below(8));
    const added = random.pick([[], [random.pick(PIECES)], [random.pick(PIECES)], repeated]);
    parts.splice(at, random.below(3), ...added);
  } while (random.oneIn(2));
  return parts.join('');
}

/** The result, or undefined after a refusal of the right kind. */
function attempt(parse, code, checkMessage) {
  try {
    return parse();
  } catch (error) {
    if (error.code !== code) throw error;
    checkMessage(error.message);
    return undefined;
  }
}

function checkUrl(text) {
  const url = attempt(
    () => parseUrl(text),
    'ERR_INVALID_URL',
    (message) => {
      assert.match(message, /A URL looks like/);
      // After the last '@' it would be a host or a path, which may be shown.
      if (text.lastIndexOf(SECRET) < text.lastIndexOf('@'))
        assert.ok(!message.includes(SECRET), message);
    },
  );
  if (!url) return;
  assert.ok(url.host !== '' && Number.isInteger(url.port) && url.port >= 0 && url.port < 65536);
  assert.match(url.path, /^(\/[^\u0100-\uffff]*)?$/, 'the path is bytes, from the root');
  const again = parseUrl(formatUrl(url.host, url.port, url.isSecure));
  assert.deepEqual(again, { ...url, path: '', user: undefined });
}

function checkPasswordFile(bytes) {
  const file = attempt(
    () => parsePasswordFile(bytes, 'passwords'),
    'ERR_INVALID_ARG_VALUE',
    (message) => {
      assert.match(message, /'passwords', line [1-9]\d*: /);
      assert.ok(!message.includes(SECRET) && !message.includes('$scrypt'), message);
    },
  );
  for (const [name, { hash, index }] of file?.users ?? []) {
    const [ln, r] = hash.cost;
    assert.ok(isUserName(name) && file.lines[index].normalize().includes(name), name);
    assert.ok(hash.key.length === 32 && hash.salt.length >= 8 && 128 * r * 2 ** ln <= 2 ** 28);
  }
}

function naming(input, check) {
  try {
    check(input);
  } catch (cause) {
    throw new Error(JSON.stringify(input.toString('latin1')), { cause });
  }
}

t.test('a URL is refused by name, or has sound parts', async (t) => {
  const urls = [
    'dafs://host',
    'DAFS://alice@Files.Example.com:3237/a%20b/c/',
    'dafs+tls://[::1]:1/data',
    `dafs://alice:${SECRET}@127.0.0.1/`,
  ];
  await forEachSeed(t, 40, (random) => {
    for (let count = 0; count < 250; count++) naming(garble(random, random.pick(urls)), checkUrl);
  });
});

t.test('a password file is refused by line, or has sound users', async (t) => {
  const hash = `$scrypt$ln=15,r=8,p=3$${'s'.repeat(22)}$${'k'.repeat(43)}`;
  const sound = `# users\r\nalice:${hash}\n\n zo\u00eb : ${hash},\n`;
  const encodings = [
    (text) => Buffer.from(text),
    (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
    (text) => Buffer.from(text, 'utf16le').swap16(),
  ];
  for (const encode of encodings) t.equal(parsePasswordFile(encode(sound), '').users.size, 2);
  await forEachSeed(t, 40, (random) => {
    for (let count = 0; count < 250; count++) {
      const text = garble(random, random.oneIn(8) ? `${sound}bob:${SECRET}\n` : sound);
      const bytes = random.pick(encodings)(text);
      naming(random.oneIn(3) ? mutate(random, bytes, true) : bytes, checkPasswordFile);
    }
  });
});
