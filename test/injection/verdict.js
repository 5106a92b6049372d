// What must hold after a change that met a failing system call, whatever the client was told.
import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';

import { readTree } from '../crash/scene.js';

const NAME_CHANGES = ['create', 'mkdir', 'symlink', 'link', 'rename', 'unlink'];

/** Every change in the trace of the export must be followed by a sync of its file or directory. */
function checkSynced(calls, operation) {
  const changes = [
    ...NAME_CHANGES,
    'truncate',
    'append',
    ...(operation.isUnstable ? [] : ['write']),
  ];
  const unsynced = new Map();
  for (const { where, name, inode, outcome } of calls) {
    if (where !== 'export' || outcome !== 'ok') continue;
    if (changes.includes(name)) unsynced.set(inode, name);
    if (name === 'sync') unsynced.delete(inode);
    if (name === 'syncfs') unsynced.clear();
  }
  assert.deepEqual([...unsynced.values()], [], 'it succeeded, but was never synced');
}

/** Call when the failure has been healed. `calls` is the trace up to the call's return. */
export async function checkOutcome(scene, { code: injected, calls }) {
  const { operation } = scene;
  const { code, message, status } = await scene.outcome;
  if (code === operation.code) {
    if (code === undefined) checkSynced(calls, operation);
    await scene.check();
    return 'done';
  }

  // A failed read of the state, or a failed sync, may also come as EIO.
  assert.ok([injected, 'EIO', 'EINDOUBT'].includes(code), `it failed with ${message}`);
  assert.notEqual(status, 'SERVERFAULT');
  const isInDoubt = code === 'EINDOUBT';
  if (!isInDoubt) await operation.refused?.(scene);
  await operation.abandon?.(scene);
  await scene.file?.close().catch((error) => assert.match(error.code, /^(EIO|ELOCKLOST)$/));
  const tree = readTree(`${scene.root}/${scene.directory}`);
  const allowed = [
    operation.before,
    ...(operation.partly ?? []),
    ...(isInDoubt ? [scene.after, ...(operation.unfinished ?? [])] : []),
  ];
  // As with node:fs, a call that opens a file for itself fails if only closing the file does.
  if (
    calls.some(({ name, outcome }) => name === 'close' && outcome === 'injected') &&
    operation.partly
  )
    allowed.push(operation.after);
  const summary = JSON.stringify(tree).slice(0, 200);
  assert.ok(
    allowed.some((each) => isDeepStrictEqual(tree, each)),
    `${code} left ${summary}`,
  );
  return isInDoubt ? 'in doubt' : 'refused';
}
