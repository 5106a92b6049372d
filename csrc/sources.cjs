// Prints the addon's sources, one on each line, for both binding.gyp and CMakeLists.txt.
// The verbs provider is among them only if the compiler finds the RDMA headers.
'use strict';

const { spawnSync } = require('node:child_process');
const { readdirSync } = require('node:fs');

const VERBS = 'transport/verbs/';
const WITHOUT_VERBS = `${VERBS}absent.cc`;

/** @returns {boolean} */
function hasRdmaHeaders() {
  // Like make, this lets the shell split CXX and CXXFLAGS into words.
  const probe = spawnSync('sh', ['-c', '${CXX:-c++} $CPPFLAGS $CXXFLAGS -E -x c++ -'], {
    input: '#include <infiniband/verbs.h>\n#include <rdma/rdma_cma.h>\n',
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  return probe.status === 0;
}

const withVerbs = hasRdmaHeaders();
const sources = readdirSync(__dirname, { recursive: true, encoding: 'utf8' })
  .filter((file) => file.endsWith('.cc'))
  .filter((file) => !file.startsWith(VERBS) || withVerbs === (file !== WITHOUT_VERBS))
  .sort();
console.log(sources.map((file) => `csrc/${file}`).join('\n'));
