// npm runs this as it installs the package. Where no prebuild loads, it builds the addon from source.
'use strict';

const { spawnSync } = require('node:child_process');
const { existsSync } = require('node:fs');
const { resolve } = require('node:path');

/** @returns {string | undefined} Why the addon does not load, if it does not. */
function problemOfAddon() {
  if (process.env.npm_config_build_from_source === 'true') return 'that was asked for';
  // In a process of its own, which a binary for another system can crash.
  const { status, stdout } = spawnSync(
    process.execPath,
    [
      '-e',
      "try { require('node-gyp-build')('.') } catch (e) { console.log(e.message); process.exit(1) }",
    ],
    { encoding: 'utf8' },
  );
  if (status === 0) return undefined;
  const [line] = stdout.split('\n');
  return line && !line.startsWith('No native build')
    ? line
    : `there is no prebuild for this ${process.arch} system`;
}

/**
 * @param {string} command
 * @param {string} [input]
 * @returns {boolean}
 */
function works(command, input = '') {
  return spawnSync('/bin/sh', ['-c', command], { input }).status === 0;
}

/** @returns {string[]} */
function missingTools() {
  const modern =
    '#include <bit>\n#include <span>\nstd::span<int> all; int one = std::bit_cast<int>(1u);';
  return [
    works('${CXX:-c++} -std=gnu++20 -fsyntax-only -x c++ -', modern)
      ? []
      : 'a C++20 compiler (GCC 11 or later)',
    works('${MAKE:-make} --version') ? [] : 'make',
    works('${npm_config_python:-${PYTHON:-python3}} --version') ? [] : 'Python 3',
  ].flat();
}

/** @returns {number} The exit status. */
function install() {
  // In a checkout `npm run build` does it. npm would otherwise build a git dependency twice.
  if (existsSync('lib')) return 0;
  const problem = problemOfAddon();
  if (problem === undefined) return 0;
  console.error(`dafs-native: building from source, since ${problem}`);
  const missing = missingTools();
  if (missing.length > 0) {
    console.error(
      `dafs-native: that needs ${missing.join(', ')}. On Debian: apt install g++ make python3`,
    );
    console.error(
      'dafs-native: for RDMA and the mount, also libibverbs-dev librdmacm-dev libfuse3-dev',
    );
    return 1;
  }
  const { status, error } = spawnSync('node-gyp', ['rebuild', '--jobs', 'max'], {
    stdio: 'inherit',
  });
  if (error) console.error('dafs-native: that needs node-gyp, which npm brings');
  return status ?? 1;
}

process.chdir(resolve(__dirname, '..'));
process.exitCode = install();
