// Brings a checkout up to date: dependencies, the addon and dist/. Each step is skipped when its
// output is newer than its inputs. With --sanitized it builds the addon with ASan and UBSan, into
// build-sanitized/. It needs only Node and a C++ toolchain, and imports nothing that is installed.
import { spawnSync } from 'node:child_process';
import {
  chmodSync,
  existsSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { availableParallelism } from 'node:os';
import { join, resolve } from 'node:path';

const JOBS = String(availableParallelism());

/**
 * The time of the latest change at or under any of the paths.
 * @param {string[]} paths
 * @returns {number}
 */
function changedAt(...paths) {
  const times = paths.map((path) => {
    const stats = statSync(path, { throwIfNoEntry: false });
    const entries = stats?.isDirectory() ? readdirSync(path) : [];
    return Math.max(stats?.mtimeMs ?? 0, changedAt(...entries.map((name) => join(path, name))));
  });
  return Math.max(0, ...times);
}

/**
 * Shows the command's output only if it fails, and then exits.
 * @param {string} command
 * @param {string[]} args
 * @returns {string}
 */
function run(command, ...args) {
  const { status, error, stdout, stderr } = spawnSync(command, args, {
    encoding: 'utf8',
    maxBuffer: Infinity,
  });
  if (status === 0) return stdout;
  console.error(error ? `Cannot run ${command}: ${error.message}` : stdout + stderr);
  if (command === 'node-gyp') console.error('The addon needs a C++20 compiler, make and Python 3.');
  process.exit(1);
}

/** @returns {void} */
function installDependencies() {
  if (changedAt('node_modules/.package-lock.json') >= changedAt('package-lock.json')) return;
  console.error('Installing dependencies');
  run('npm', 'ci', '--ignore-scripts', '--include=dev');
}

/** @returns {void} */
function buildAddon() {
  const stamp = 'build/sources.txt';
  const sources =
    run(process.execPath, 'csrc/sources.cjs') +
    run(process.execPath, 'csrc/sources.cjs', 'preload');
  const isConfigured =
    changedAt(stamp) > changedAt('binding.gyp') && readFileSync(stamp, 'utf8') === sources;
  if (isConfigured && changedAt(stamp) > changedAt('csrc')) return;

  console.error('Building the addon');
  if (sources.includes('verbs/absent.cc')) {
    console.error(
      'No RDMA headers (libibverbs-dev, librdmacm-dev): building with shm and tcp only',
    );
  }
  if (sources.includes('fuse/absent.cc'))
    console.error('No FUSE headers (libfuse3-dev): building without the mount');
  // npm brings node-gyp. Where Node's headers lie beside it, nothing need be downloaded.
  const prefix = resolve(process.execPath, '../..');
  const headers = existsSync(`${prefix}/include/node/node_api.h`) ? [`--nodedir=${prefix}`] : [];
  if (!isConfigured) run('node-gyp', 'configure', ...headers);
  run('node-gyp', 'build', '--jobs', JOBS);
  writeFileSync(stamp, sources);
}

/** @returns {void} */
function buildSanitized() {
  const stamp = 'build-sanitized/built';
  if (changedAt(stamp) > changedAt('csrc', 'CMakeLists.txt')) return;
  console.error('Building the addon with ASan and UBSan');
  const options = ['--out', 'build-sanitized', '--debug', '--CDDAFS_SANITIZE=address,undefined'];
  run('node_modules/.bin/cmake-js', 'configure', ...options);
  run('node_modules/.bin/cmake-js', 'build', ...options, '--parallel', JOBS);
  writeFileSync(stamp, '');
}

/** @returns {void} */
function compileTypeScript() {
  const last = 'dist/cli/main.js';
  if (changedAt(last) > changedAt('lib', 'types', 'tsconfig.json')) return;
  console.error('Compiling TypeScript');
  rmSync('dist', { recursive: true, force: true });
  run(process.execPath, 'node_modules/typescript/bin/tsc', '--noEmitOnError');
  chmodSync(last, 0o755);
}

process.chdir(resolve(import.meta.dirname, '..'));
installDependencies();
if (process.argv.includes('--sanitized')) buildSanitized();
else buildAddon();
compileTypeScript();
