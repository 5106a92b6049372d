// Mounts slow-disk.c: a real file system whose reads, writes and syncs a test can hold up or fail.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { createInterface } from 'node:readline';

import { needs, needsRoot } from './environment.js';
import { plainEnvironment, temporaryDirectory, until } from './fixtures.js';

export function needsSlowDisk() {
  return (
    needs({ fuse3: 'fusermount3', 'libfuse3-dev': '/usr/include/fuse3/fuse.h' }) || needsRoot()
  );
}

/** Export `root`. Its files lie in `backing`, where a test can reach them without stalling. */
export async function mountSlowDisk(t) {
  const work = temporaryDirectory(t);
  const [backing, root, program] = ['backing', 'mount', 'slow-disk'].map(
    (name) => `${work}/${name}`,
  );
  for (const directory of [backing, root]) mkdirSync(directory);
  const env = plainEnvironment({ LD_PRELOAD: '' });
  const source = `${import.meta.dirname}/slow-disk.c`;
  execFileSync('cc', ['-I/usr/include/fuse3', '-o', program, source, '-lfuse3'], { env });

  const child = spawn(program, [backing, root], { stdio: ['ignore', 'pipe', 'inherit'], env });
  const ended = once(child, 'close');
  t.teardown(() => {
    execFileSync('umount', ['--lazy', root], { env });
    child.kill('SIGKILL');
    return ended;
  });
  const [stalled, positions] = [[], []];
  let isReady = false;
  createInterface(child.stdout).on('line', (line) => {
    isReady = true;
    const [, position, call] = /^(\d+) (.*)/.exec(line) ?? [];
    if (call === undefined) return;
    stalled.push(call);
    positions.push(Number(position));
  });
  await until(() => isReady);

  const flag = (name) => (isSet) =>
    isSet ? writeFileSync(`${backing}/${name}`, '') : rmSync(`${backing}/${name}`, { force: true });
  return {
    root,
    backing,
    /** Holds up, or lets go, all I/O on files named slow*. */
    setStalling: flag('.stall'),
    setSyncsFailing: flag('.fail'),
    /** The calls that have been held up, such as 'read /slow'. */
    stalled,
    /** Where in its file each of those is. */
    positions,
    /** Lets one of the calls that are held up go on. */
    passOne: () => flag('.pass')(true),
  };
}
