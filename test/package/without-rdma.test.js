import { cpSync, mkdirSync, realpathSync, symlinkSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';

import t from 'tap';

import { needs, needsRoot, PROJECT } from '../support/environment.js';
import { run, runModule, temporaryDirectory } from '../support/fixtures.js';

/** Uses shm and tcp, and prints why it cannot use rdma. */
function program(root) {
  return `
    import { connect, serve } from 'dafs-native';
    const server = await serve({ root: '${root}', port: 0 });
    for (const transport of ['shm', 'tcp', 'rdma']) {
      try {
        const client = await connect(server.url, { transport });
        await client.writeFile('file', transport);
        console.log(await client.readFile('file', 'utf8'));
      } catch ({ message }) {
        console.log(message);
      }
    }
    await server.close();`;
}

t.test('a build without the headers of RDMA and FUSE says so, and works', async (t) => {
  t.setTimeout(600_000);
  const copy = temporaryDirectory(t);
  for (const name of ['binding.gyp', 'package.json', 'csrc', 'scripts', 'dist']) {
    cpSync(PROJECT + name, `${copy}/${name}`, { recursive: true });
  }
  symlinkSync(`${PROJECT}node_modules`, `${copy}/node_modules`);
  for (const header of ['infiniband/verbs.h', 'rdma/rdma_cma.h', 'fuse3/fuse_log.h']) {
    mkdirSync(resolve(copy, 'absent', header, '..'), { recursive: true });
    writeFileSync(resolve(copy, 'absent', header), '#error not installed\n');
  }
  const env = { CPATH: `${copy}/absent`, CXXFLAGS: '-O0' };
  const build = await run('npm', ['run', 'build'], { cwd: copy, env });
  t.match(build, { status: 0, stderr: /No RDMA headers.*shm and tcp only\nNo FUSE headers/ });
  const { stdout } = await runModule(program(temporaryDirectory(t)), { cwd: copy });
  t.match(stdout, /^shm\ntcp\nENOTSUP.*built without RDMA.*libibverbs-dev/);
});

const skip = needs({ 'librdmacm-dev': '/usr/include/rdma/rdma_cma.h' }) || needsRoot();

t.test('a build with RDMA loads and works where the libraries are absent', { skip }, async (t) => {
  const { stdout: path } = await run('c++', ['-print-file-name=libibverbs.so.1']);
  const hide = 'mount --bind /dev/null "$0" && exec "$@"';
  const wrapper = ['unshare', '--mount', 'sh', '-c', hide, realpathSync(path.trim())];
  const { stdout } = await runModule(program(temporaryDirectory(t)), { wrapper });
  t.match(stdout, /^shm\ntcp\nENOTSUP.*libibverbs.so.1.*install the packages/);
});
