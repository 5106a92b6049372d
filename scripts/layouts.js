// Writes the C++ declarations of the layouts and numbers that TypeScript defines. With --check it
// changes nothing, and fails if it would have. It needs `npm run build` first.
import { readFileSync, writeFileSync } from 'node:fs';

import * as mount from '../dist/mount/records.js';
import * as header from '../dist/protocol/header.js';
import { ARRAY_HEADER_BYTES, i64 } from '../dist/protocol/layout.js';
import * as data from '../dist/protocol/procedures/data.js';
import { JOIN_SIDE } from '../dist/protocol/procedures/side.js';
import { Status } from '../dist/protocol/status.js';
import { directBuffer, Stability } from '../dist/protocol/types.js';

/**
 * @typedef {{ size: number, alignment: number }} Field
 * @typedef {{ size: number, offsets: Record<string, number>, fields?: Record<string, Field> }} Struct
 */

/**
 * @param {string} name Such as READ_DIRECT.
 * @returns {string} Such as ReadDirect.
 */
function camelOf(name) {
  return name.toLowerCase().replace(/(?:^|_)(.)/g, (_, first) => first.toUpperCase());
}

/**
 * @param {Field} field
 * @returns {string}
 */
function typeOf(field) {
  const word = `${field === i64 ? '' : 'u'}int${field.alignment * 8}_t`;
  const count = field.size / field.alignment;
  return count === 1 ? word : `std::array<${word}, ${count}>`;
}

/**
 * @param {string} name
 * @param {Struct} layout
 * @returns {string}
 */
function structOf(name, { size, offsets, fields = {} }) {
  const members = Object.entries(fields).map(([key, field]) => `  ${typeOf(field)} ${key}{};\n`);
  const last = Object.keys(fields).at(-1) ?? '';
  const checks = `sizeof(${name}) == ${size} && offsetof(${name}, ${last}) == ${offsets[last]}`;
  return `struct ${name} {\n${members.join('')}};\nstatic_assert(${checks});\n`;
}

/**
 * @param {string} name
 * @param {Record<string, number>} values
 * @returns {string}
 */
function enumOf(name, values) {
  const rows = Object.entries(values).map(([key, value]) => `  k${camelOf(key)} = ${value},\n`);
  return `enum class ${name} : uint32_t {\n${rows.join('')}};\n`;
}

/**
 * @param {Record<string, number | string>} values
 * @returns {string}
 */
function constantsOf(values) {
  const lines = Object.entries(values).map(([key, value]) => {
    const type = typeof value === 'string' ? 'const char*' : 'uint32_t';
    return `inline constexpr ${type} k${camelOf(key)} = ${JSON.stringify(value)};\n`;
  });
  return lines.join('');
}

/**
 * @param {string} namespace
 * @param {string[]} parts
 * @returns {string}
 */
function headerOf(namespace, parts) {
  return [
    '// Made by scripts/layouts.js from the definitions in lib/. Do not edit.\n#pragma once\n',
    '#include <array>\n#include <cstddef>\n#include <cstdint>\n',
    `// clang-format off\nnamespace dafs::${namespace} {\n`,
    ...parts,
    `}  // namespace dafs::${namespace}\n`,
  ].join('\n');
}

const { READ_DIRECT, WRITE_DIRECT, WRITE_INLINE } = data;
const PROCEDURES = Object.entries({ JOIN_SIDE, READ_DIRECT, WRITE_DIRECT, WRITE_INLINE });
const { PROTOCOL_VERSION, REQUEST_MAGIC, RESPONSE_MAGIC } = header;
const { ERRAND_COMMAND, FILE_SYSTEM_SUBTYPE } = mount;

const FILES = {
  'csrc/fuse/records.h': headerOf('fuse', [
    enumOf('Operation', mount.FuseOperation),
    enumOf('Answer', mount.FuseAnswer),
    constantsOf(mount.FuseOption),
    structOf('Request', mount.fuseRequest),
    structOf('Entry', mount.fuseEntry),
    structOf('Lock', mount.fuseLock),
    structOf('FileSystem', mount.fuseFileSystem),
  ]),
  'csrc/preload/layouts.h': headerOf('preload', [
    constantsOf({ PROTOCOL_VERSION, REQUEST_MAGIC, RESPONSE_MAGIC, ARRAY_HEADER_BYTES }),
    constantsOf({ STATUS_OK: Status.OK }),
    constantsOf({ UNSTABLE: Stability.UNSTABLE, ERRAND_COMMAND, FILE_SYSTEM_SUBTYPE }),
    enumOf('Procedure', Object.fromEntries(PROCEDURES.map(([name, { number }]) => [name, number]))),
    structOf('RequestHeader', header.requestHeader),
    structOf('ResponseHeader', header.responseHeader),
    structOf('DirectBuffer', directBuffer),
    ...PROCEDURES.flatMap(([name, procedure]) => [
      structOf(`${camelOf(name)}Arguments`, procedure.arguments),
      structOf(`${camelOf(name)}Result`, procedure.result),
    ]),
    enumOf('ErrandKind', mount.Errand),
    structOf('Errand', mount.errand),
  ]),
};

for (const [name, text] of Object.entries(FILES)) {
  const path = `${import.meta.dirname}/../${name}`;
  if (!process.argv.includes('--check')) {
    writeFileSync(path, text);
  } else if (readFileSync(path, 'utf8') !== text) {
    console.error(`${name} is out of date: run node scripts/layouts.js`);
    process.exitCode = 1;
  }
}
