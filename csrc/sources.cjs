// Prints sources, one on each line, for both binding.gyp and CMakeLists.txt: those of the addon, or
// with `preload` those that only the preloaded library has. It shares base/ and transport/.
// Where the compiler lacks the headers of RDMA or FUSE, a stand-in takes the place of that part.
'use strict';

const { spawnSync } = require('node:child_process');
const { readdirSync } = require('node:fs');

const HEADERS = {
  'transport/verbs/': ['infiniband/verbs.h', 'rdma/rdma_cma.h'],
  'fuse/': ['fuse3/fuse_log.h'],
};

/**
 * @param {string[]} headers
 * @returns {boolean}
 */
function areInstalled(headers) {
  // Like make, this lets the shell split CXX and CXXFLAGS into words.
  const probe = spawnSync('sh', ['-c', '${CXX:-c++} $CPPFLAGS $CXXFLAGS -E -x c++ -'], {
    input: headers.map((header) => `#include <${header}>\n`).join(''),
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  return probe.status === 0;
}

const isPreload = process.argv[2] === 'preload';
let sources = readdirSync(__dirname, { recursive: true, encoding: 'utf8' })
  .filter((file) => file.endsWith('.cc') && file.startsWith('preload/') === isPreload)
  .sort();
for (const [part, headers] of isPreload ? [] : Object.entries(HEADERS)) {
  const isBuilt = areInstalled(headers);
  sources = sources.filter(
    (file) => !file.startsWith(part) || isBuilt === (file !== `${part}absent.cc`),
  );
}
console.log(sources.map((file) => `csrc/${file}`).join('\n'));
