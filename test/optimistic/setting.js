// Clients of an optimistic export, and ways to see whether a read needed a request.
import { startCluster } from '../cluster/setting.js';
import { TRANSPORTS } from '../support/environment.js';
import { seededBytes, until } from '../support/fixtures.js';

export const PAGE = 4096;
/** shm here, and rdma in the guest. */
export const [TRANSPORT] = TRANSPORTS;

/** `isOptimistic` holds only while the client has no other read in flight. */
export async function readAt({ client, file }, position, length = PAGE) {
  const before = client.stats().optimisticReads;
  const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, position);
  const isOptimistic = client.stats().optimisticReads > before;
  return { data: buffer.subarray(0, bytesRead), isOptimistic };
}

/** Reads until that takes no request. */
export function warmUp(member, position = 0) {
  return until(async () => {
    for (let count = 0; count < 20; count++)
      if ((await readAt(member, position)).isOptimistic) return true;
    return false;
  });
}

export async function countOptimistic(member, reads = 40) {
  let count = 0;
  for (let left = reads; left > 0; left--) count += Number((await readAt(member, 0)).isOptimistic);
  return count;
}

/** Ann reads the file 'data' by reference. Bob has written it. */
export async function startWarm(t, options) {
  const cluster = await startCluster(t, { optimistic: true, ...options });
  const [ann, bob] = [await cluster.member('ann'), await cluster.member('bob')];
  const data = seededBytes(100 * PAGE + 100);
  await bob.file.write(data, 0, data.length, 0);
  await warmUp(ann);
  return { cluster, ann, bob, data };
}
