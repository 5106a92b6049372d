// Fills prebuilds/ for the tarball: the addon with RDMA and FUSE, and the preloaded library. They are
// built against glibc 2.28 and have a C++ runtime of their own, so they load wherever Node does.
//
//   node scripts/prebuild.js [x64] [arm64]
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { resolve } from 'node:path';

import { hasFreshPrebuild, JOBS, NODE_DIRECTORY, run } from './steps.js';

/** @type {Partial<Record<string, string>>} */
const MACHINES = { x64: 'x86_64', arm64: 'aarch64' };
/** Only their declarations are used, which are the same on each machine. */
const HEADERS = ['infiniband', 'rdma', 'fuse3'];

/**
 * @param {string} message
 * @returns {never}
 */
function refuse(message) {
  console.error(`prebuild: ${message}`);
  process.exit(1);
}

/**
 * @param {string} arch
 * @returns {string} A copy of the sources, so that build/ stays as it is.
 */
function layOut(arch) {
  const work = resolve(`build-prebuild-${arch}`);
  rmSync(work, { recursive: true, force: true });
  mkdirSync(`${work}/include`, { recursive: true });
  for (const name of ['binding.gyp', 'csrc', 'package.json'])
    cpSync(name, `${work}/${name}`, { recursive: true });
  symlinkSync(resolve('node_modules'), `${work}/node_modules`);
  for (const name of HEADERS) symlinkSync(`/usr/include/${name}`, `${work}/include/${name}`);
  return work;
}

/**
 * @param {string} arch
 * @returns {void}
 */
function prebuild(arch) {
  const machine =
    MACHINES[arch] ?? refuse(`there are prebuilds for x64 and arm64, and not '${arch}'`);
  if (hasFreshPrebuild(arch)) return;
  console.error(`Building the prebuild for ${arch}`);
  const tools = `${run('scripts/tool', `gcc-${arch}`).trim()}/bin/${machine}-conda-linux-gnu`;
  const work = layOut(arch);
  Object.assign(process.env, {
    ...{ JOBS, CC: `${tools}-gcc`, CXX: `${tools}-g++`, LINK: `${tools}-g++`, AR: `${tools}-ar` },
    CPPFLAGS: `-isystem ${work}/include`,
    LDFLAGS: '-static-libstdc++ -static-libgcc -Wl,--exclude-libs,ALL,--gc-sections',
    ...(NODE_DIRECTORY && { npm_config_nodedir: NODE_DIRECTORY }),
  });
  if (execFileSync(process.execPath, ['csrc/sources.cjs']).includes('absent.cc'))
    refuse('needs the packages libibverbs-dev, librdmacm-dev and libfuse3-dev');
  rmSync(`prebuilds/linux-${arch}`, { recursive: true, force: true });
  run(
    'node_modules/.bin/prebuildify',
    ...['--napi', '--target', process.versions.node, '--arch', arch, '--tag-libc'],
    ...['--strip', '--strip-bin', `${tools}-strip`, '--cwd', work, '--out', resolve()],
  );
  rmSync(work, { recursive: true });
}

process.chdir(resolve(import.meta.dirname, '..'));
if (!existsSync('node_modules/.bin/prebuildify'))
  run('npm', 'ci', '--ignore-scripts', '--include=dev');
for (const arch of process.argv.length > 2 ? process.argv.slice(2) : Object.keys(MACHINES))
  prebuild(arch);
