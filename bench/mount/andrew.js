// The five phases of the Andrew benchmark, on a made-up C tree of the size that the Glamor paper uses.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { performance } from 'node:perf_hooks';

import { figure, quantile } from '../../dist/cli/bench/meter.js';
import { outputOf } from '../processes.js';
import { printTable } from '../report.js';
import { withMounts } from './mounts.js';

/** @import { Setting } from '../main.js' */
/** @import { Target } from '../report.js' */

const DIRECTORIES = 21;
const SOURCES_EACH = 3;
const HEADERS_EACH = 9;
const DECLARATIONS = 560;

/** $0 is the source tree. */
const PHASES = {
  mkdir: '(cd "$0" && find . -mindepth 1 -type d -print0) | xargs -0 mkdir',
  copy: 'cp -r "$0/." .',
  'ls -lR': 'ls -lR >/dev/null',
  grep: 'grep -rc argument . >/dev/null',
  make: 'make -sj2 && ./program',
};

/**
 * 253 files, of about 6 MB together.
 * @param {string} root
 * @returns {void}
 */
function writeTree(root) {
  /** @type {(count: number, line: (index: number) => string) => string} */
  const lines = (count, line) =>
    Array.from({ length: count }, (_, index) => `${line(index)}\n`).join('');
  for (let part = 0; part < DIRECTORIES; part++) {
    mkdirSync(`${root}/part${part}`, { recursive: true });
    for (let header = 0; header < HEADERS_EACH; header++) {
      const text = lines(
        DECLARATIONS,
        (index) => `int call_${part}_${header}_${index}(int argument, const char* name);`,
      );
      writeFileSync(`${root}/part${part}/${header}.h`, text);
    }
    for (let source = 0; source < SOURCES_EACH; source++) {
      const includes = lines(HEADERS_EACH, (header) => `#include "${header}.h"`);
      const functions = lines(
        40,
        (index) =>
          `int call_${part}_${source}_${index}(int argument, const char* name) { return argument * name[${index}]; }`,
      );
      const main = part + source === 0 ? 'int main(void) { return 0; }\n' : '';
      writeFileSync(`${root}/part${part}/${source}.c`, includes + functions + main);
    }
  }
  writeFileSync(
    `${root}/Makefile`,
    'program: $(patsubst %.c,%.o,$(wildcard */*.c))\n\t$(CC) -o $@ $^\n',
  );
}

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export function benchAndrew(setting) {
  const source = `${setting.work}/source`;
  writeTree(source);
  return withMounts(setting, true, async (ways) => {
    /** @type {Map<string, number[]>} */
    const times = new Map();
    // The first round is for V8 to compile.
    for (let round = 0; round <= setting.rounds; round++) {
      for (const [index, [name, { directory, wrapper }]] of Object.entries(ways).entries()) {
        const [tree, [command = '', ...words]] = [`tree-${round}-${index}`, wrapper];
        mkdirSync(`${setting.directory}/${tree}`);
        for (const [phase, text] of Object.entries(PHASES)) {
          const start = performance.now();
          await outputOf(
            command,
            ...words,
            'sh',
            '-c',
            `cd "$1" && ${text}`,
            source,
            `${directory}/${tree}`,
          );
          const seconds = (performance.now() - start) / 1000;
          if (round > 0) times.set(name + phase, [...(times.get(name + phase) ?? []), seconds]);
        }
        rmSync(`${setting.directory}/${tree}`, { recursive: true });
      }
    }
    const rows = Object.keys(ways).map((name) => {
      const medians = Object.keys(PHASES).map((phase) =>
        quantile(times.get(name + phase) ?? [], 0.5),
      );
      return [name, ...[...medians, medians.reduce((sum, each) => sum + each)].map(figure)];
    });
    printTable('The Andrew benchmark, seconds', [['', ...Object.keys(PHASES), 'total'], ...rows]);
    return [];
  });
}
