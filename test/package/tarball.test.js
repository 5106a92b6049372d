// What `npm pack` makes, on systems that have nothing but Node and glibc 2.28.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { gunzipSync } from 'node:zlib';

import t from 'tap';

import { needs, PROJECT } from '../support/environment.js';
import { run, startServer, temporaryDirectory } from '../support/fixtures.js';
import { barePath, emptyProject, JOB_DONE, toolAt } from './project.js';

const BINARIES = ['arm64', 'x64'].flatMap((arch) =>
  ['dafs-native.glibc.node', 'dafs-preload.so'].map((name) => `prebuilds/linux-${arch}/${name}`),
);

const skip =
  needs({
    micromamba: 'micromamba',
    'qemu-user': 'qemu-aarch64',
    'libfuse3-dev': '/usr/include/fuse3',
  }) ||
  (process.arch !== 'x64' && 'needs an x64 host');

await t.test('the tarball', { skip, timeout: 900_000 }, async (t) => {
  const directory = temporaryDirectory(t);
  const packed = await run('npm', ['pack', '--json', '--pack-destination', directory], {
    timeout: 800_000,
  });
  t.equal(packed.status, 0, packed.stderr);
  const [{ filename, files }] = JSON.parse(packed.stdout);
  const tarball = `${directory}/${filename}`;
  const project = emptyProject(t);
  const installed = `${project.path}/node_modules/dafs-native`;
  const bare = { PATH: barePath(t) };
  t.match(await project.npm(['install', '--ignore-scripts', tarball], bare), { status: 0 });

  await t.test('holds only what users need', async (t) => {
    const paths = files.map(({ path }) => path);
    const bulk = /^(dist\/.*\.(js|d\.ts)|csrc\/.*|docs\/.*\.(md|svg)|examples\/[\w-]+\/[\w.-]+)$/;
    const rest = `LICENSE README.md binding.gyp package.json
      schema/dafs.ldif scripts/install.cjs types/addon.d.ts`.split(/\s+/);
    t.same(paths.filter((path) => !bulk.test(path)).sort(), [...rest, ...BINARIES].sort());
    const modules = fs
      .readdirSync(`${project.path}/node_modules`)
      .filter((name) => name[0] !== '.');
    t.ok(modules.length <= 8, modules.join());
  });

  await t.test('needs no more than glibc 2.28, and has every part', async (t) => {
    for (const path of BINARIES) {
      const elf = String(execFileSync('readelf', ['-dV', `${installed}/${path}`]));
      const versions = [...elf.matchAll(/Name: (\S+) +Flags/g)].map(([, name]) => name);
      const isOld = (name) => Number(/^GLIBC_2\.(\d+)/.exec(name)?.[1]) <= 28;
      t.same([versions.length > 0, versions.filter((name) => !isOld(name))], [true, []], path);
      const libraries = [...elf.matchAll(/\((?:NEEDED|RPATH|RUNPATH)\).*\[(.*)\]/g)].map(
        ([, name]) => name,
      );
      t.same(
        libraries.filter((name) => !/^(lib(c|m|dl|pthread|rt)\.so|ld-linux)/.test(name)),
        [],
      );
      const bytes = fs.readFileSync(`${installed}/${path}`);
      const parts = path.endsWith('.node')
        ? ['libibverbs.so.1', 'libfuse3.so.3']
        : ['libibverbs.so.1'];
      t.same(
        parts.filter((name) => !bytes.includes(name)),
        [],
      );
    }
  });

  // That loader looks in none of this system's directories.
  const root = `${toolAt('gcc-x64')}/x86_64-conda-linux-gnu/sysroot`;
  const loader = [`${root}/lib64/ld-2.28.so`, '--inhibit-cache', '--library-path', `${root}/lib64`];
  const nodeOf = (version) => [...loader, `${toolAt(`node-${version}`)}/bin/node`];

  for (const version of [20, 22, 24]) {
    await t.test(`runs on Node ${version}`, async (t) => {
      const facts =
        'process.versions.node + " " + process.report.getReport().header.glibcVersionRuntime';
      t.match(
        (await project.run([...nodeOf(version), '-p', facts])).stdout,
        new RegExp(`^${version}\\.\\S+ 2.28\n`),
      );
      for (const script of ['job.mjs', 'job.cjs']) {
        const { status, stdout, stderr } = await project.job(nodeOf(version), script);
        t.same([status, stderr], [0, ''], script);
        t.match(stdout, new RegExp(`^${JOB_DONE}.*libibverbs.so.1.*install the packages`));
      }
    });
  }

  await t.test('its doctor names the libraries that are missing there', async (t) => {
    const { status, stdout } = await project.run([
      ...nodeOf(24),
      'node_modules/.bin/dafs',
      'doctor',
    ]);
    t.equal(status, 0);
    t.match(stdout, /\nok +preload +.*prebuilds\/linux-x64/);
    t.match(stdout, /\nno +rdma libraries .*\n +-> install .*ibverbs-providers/);
    t.match(stdout, /\nno +kerberos .*\n +-> install .*krb5/);
    if (fs.existsSync('/dev/fuse')) t.match(stdout, /\nno +fuse .*libfuse.*\n +-> install .*fuse3/);
  });

  await t.test('runs on arm64', async (t) => {
    const tools = `${toolAt('gcc-arm64')}/aarch64-conda-linux-gnu`;
    const runtime = execFileSync(`${toolAt('gcc-arm64')}/bin/aarch64-conda-linux-gnu-g++`, [
      '-print-file-name=libstdc++.so.6',
    ]);
    const qemu = [
      'qemu-aarch64',
      '-L',
      `${tools}/sysroot`,
      '-E',
      `LD_LIBRARY_PATH=${dirname(String(runtime).trim())}`,
    ];
    const preloaded = ['-E', `LD_PRELOAD=${installed}/${BINARIES[1]}`];
    const node = [...qemu, ...preloaded, `${toolAt('node-arm64')}/bin/node`];
    // QEMU lacks the netlink call that names the user of a TCP connection.
    const anyone = { auth: 'none', rootSquash: false };
    t.match(await project.job(node, 'job.mjs', anyone), {
      status: 0,
      stdout: JOB_DONE,
      stderr: /^$/,
    });
  });

  await t.test('suits a strict TypeScript program', async (t) => {
    t.match(await project.typeCheck(), { status: 0, stdout: /^$/ });
  });

  await t.test('serves the gzip example, as a package of its own', async (t) => {
    const example = emptyProject(t);
    const filter = (path) => !path.endsWith('node_modules');
    fs.cpSync(`${PROJECT}examples/gzip`, example.path, { recursive: true, filter });
    t.match(
      await example.npm(['install', tarball], bare),
      { status: 0 },
      'with its install script',
    );
    const { root, url } = await startServer(t);
    fs.writeFileSync(`${root}/log`, 'text');
    t.match(await example.run([process.execPath, 'gzip.js', `${url}/log`]), { status: 0 });
    t.equal(String(gunzipSync(fs.readFileSync(`${root}/log.gz`))), 'text');
  });

  await t.test('says what is missing where no prebuild loads', async (t) => {
    fs.writeFileSync(`${installed}/${BINARIES[2]}`, 'for another system');
    const { status, stderr } = await project.npm(['rebuild', 'dafs-native'], bare);
    t.not(status, 0);
    t.match(stderr, /building from source, since .*\n.*needs a C\+\+20 compiler.*, make, Python 3/);
    const { stderr: complaint } = await project.job([process.execPath], 'job.mjs');
    t.match(complaint, /cannot load the native addon.*npm rebuild dafs-native/);
  });
});
