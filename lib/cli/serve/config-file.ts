// A configuration file has the keys of serve()'s options. Here its paths and sizes become what
// serve() takes. Whatever has another shape than it should is left for serve()'s own checks.
import { realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, resolve } from 'node:path';
import { inspect } from 'node:util';

import { invalidValue, printable } from '../../base/errors.js';
import { parseJsonc } from '../../base/jsonc.js';
import { isObject } from '../../base/options.js';
import { decodeText } from '../../base/text-file.js';
import { hasScheme } from '../../base/url.js';
import { readNamedFile } from '../named-file.js';
import { sizeOf } from '../values.js';

/** Options that have yet to be checked. Those of `tls` are still paths. */
export type Unchecked = Record<string, unknown>;

// In these, a name of an export or a position in a list is '*'.
const PATH =
  /^(root|exports\.\*(\.root)?|socketPath|stateDir|auth\.(passwordFile|kerberos\.keytab))$/;
const PEM_PATH = /^((cell\.ldap\.)?tls\.(cert|key|ca|crl)|cell\.ca)(\.\*)?$/;
const CELL = /^cell(\.repository)?$/;
const MEMORY = /^(exports\.\*\.)?memory$/;
const SIZE = /^((exports\.\*\.)?memory\.maxBytes|limits\.[a-z]+Bytes)$/;

export function readConfigFile(path: string): Unchecked {
  const written = parseJsonc(decodeText(readNamedFile(path, '--config'), path), path, {
    example: '{ "root": "/data" }',
    allowsComments: true,
  });
  // Without links, so that '..' means what it does to `cd -P` and `ls`.
  const directory = realpathSync.native(dirname(path));

  function bytesOf(text: string, key: string): number {
    const bytes = sizeOf(text);
    if (bytes !== undefined) return bytes;
    throw invalidValue(
      `The option '${printable(key)}' of '${printable(path)}' must be a size, such as 65536, ` +
        `"512M" or "1.5G". Received ${inspect(text)}`,
    );
  }

  function convertText(text: string, kind: string, key: string): unknown {
    if (SIZE.test(kind)) return bytesOf(text, key);
    if (MEMORY.test(kind)) return { maxBytes: bytesOf(text, key) };
    const isFile = CELL.test(kind) && !hasScheme(text);
    if (text === '' || !(isFile || PATH.test(kind) || PEM_PATH.test(kind))) return text;
    return resolve(
      directory,
      text.replace(/^~(?=\/|$)/, () => homedir()),
    );
  }

  function convert(value: unknown, kinds: string[], keys: string[]): unknown {
    if (typeof value === 'string') return convertText(value, kinds.join('.'), keys.join('.'));
    if (keys.length > 4) return value;
    if (Array.isArray(value))
      return value.map((each, index) => convert(each, [...kinds, '*'], [...keys, `${index}`]));
    if (!isObject(value)) return value;
    const entries = Object.entries(value).map(([key, each]) => {
      const kind = kinds.join('.') === 'exports' ? '*' : key;
      return [key, convert(each, [...kinds, kind], [...keys, key])] as const;
    });
    return Object.fromEntries(entries);
  }

  return convert(written, [], []) as Unchecked;
}
