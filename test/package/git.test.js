// From a git URL there are no prebuilds. This builds from source, as on a host without the headers of RDMA and FUSE.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { dirname } from 'node:path';

import t from 'tap';

import { NODE_DIRECTORY } from '../../scripts/steps.js';
import { needs, PROJECT } from '../support/environment.js';
import { temporaryDirectory } from '../support/fixtures.js';
import { emptyProject, JOB_DONE, toolAt } from './project.js';

/** Of the files as they are, committed or not. */
function repositoryOf(t) {
  const path = temporaryDirectory(t);
  const git = (...args) =>
    execFileSync('git', [`--git-dir=${path}`, `--work-tree=${PROJECT}`, ...args], { cwd: PROJECT });
  execFileSync('git', ['init', '--quiet', '--bare', path]);
  git('add', '--all');
  git('-c', 'user.name=test', '-c', 'user.email=test@localhost', 'commit', '--message', 'all');
  return `git+file://${path}`;
}

function hidingHeaders(t) {
  const directory = temporaryDirectory(t);
  for (const header of ['infiniband/verbs.h', 'rdma/rdma_cma.h', 'fuse3/fuse_log.h']) {
    fs.mkdirSync(dirname(`${directory}/${header}`));
    fs.writeFileSync(`${directory}/${header}`, '#error not installed\n');
  }
  return directory;
}

const skip = needs({ git: 'git', micromamba: 'micromamba' });

await t.test('it installs from a git URL', { skip, timeout: 900_000 }, async (t) => {
  const project = emptyProject(t);
  const env = { CPATH: hidingHeaders(t), CXXFLAGS: '-O0', npm_config_nodedir: NODE_DIRECTORY };
  t.match(await project.npm(['install', repositoryOf(t)], env), { status: 0 });
  for (const version of [20, 22, 24]) {
    for (const script of ['job.mjs', 'job.cjs']) {
      const { stdout } = await project.job([`${toolAt(`node-${version}`)}/bin/node`], script);
      t.match(
        stdout,
        new RegExp(`^${JOB_DONE}.*built without RDMA.*libibverbs-dev`),
        `${version} ${script}`,
      );
    }
  }
  const { stdout } = await project.run(['node_modules/.bin/dafs', 'doctor']);
  t.match(stdout, /\nok +preload +.*build\/Release/);
  t.match(await project.typeCheck(), { status: 0, stdout: /^$/ });
});
