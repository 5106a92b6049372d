// Brings a checkout up to date: dependencies, the addon and dist/. Each step is skipped when its
// output is newer than its inputs. It needs only Node and a C++ toolchain.
//
//   --sanitized    the addon with ASan and UBSan, in build-sanitized/
//   --typescript   only dist/, as npm wants it before it packs
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { resolve } from 'node:path';

import { changedAt, hasFreshPrebuild, JOBS, NODE_DIRECTORY, run } from './steps.js';

/** @returns {void} */
function installDependencies() {
  if (changedAt('node_modules/.package-lock.json') >= changedAt('package-lock.json')) return;
  console.error('Installing dependencies');
  run('npm', 'ci', '--ignore-scripts', '--include=dev');
}

/** @returns {void} The gzip example is a package of its own. This is all that `npm install` would do there. */
function linkExample() {
  const modules = 'examples/gzip/node_modules';
  if (!existsSync('examples/gzip') || existsSync(`${modules}/dafs-native`)) return;
  mkdirSync(modules, { recursive: true });
  symlinkSync('../../..', `${modules}/dafs-native`);
}

/** @returns {void} */
function buildAddon() {
  // The package loads what is in build/ first.
  if (!existsSync('build') && hasFreshPrebuild(process.arch)) return;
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
  const headers = NODE_DIRECTORY ? [`--nodedir=${NODE_DIRECTORY}`] : [];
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

/**
 * @param {string[]} flags
 * @returns {void}
 */
function compileTypeScript(...flags) {
  const last = 'dist/cli/main.js';
  if (changedAt(last) > changedAt('lib', 'types', 'tsconfig.json')) return;
  console.error('Compiling TypeScript');
  rmSync('dist', { recursive: true, force: true });
  run(process.execPath, 'node_modules/typescript/bin/tsc', '--noEmitOnError', ...flags);
  chmodSync(last, 0o755);
}

process.chdir(resolve(import.meta.dirname, '..'));
if (process.argv.includes('--typescript')) {
  compileTypeScript('--noCheck');
} else {
  installDependencies();
  linkExample();
  if (process.argv.includes('--sanitized')) buildSanitized();
  else buildAddon();
  compileTypeScript();
}
