// RDMA, on the emulated device of scripts/rdma-vm. The counts hold for any device, the rates for none.
import { figure, sizeName } from '../../dist/cli/bench/meter.js';
import { outputOf } from '../processes.js';
import { printTable } from '../report.js';

/** @import { Target } from '../report.js' */
/** @import { Setting } from '../main.js' */
/** @import { Report } from './guest.js' */

/**
 * @param {Setting} setting
 * @returns {Promise<Target[]>}
 */
export async function benchRdma({ seconds, rounds }) {
  const project = `${import.meta.dirname}/../..`;
  const command = `UV_THREADPOOL_SIZE=32 node bench/rdma/guest.js ${2 * seconds} ${rounds}`;
  const output = await outputOf('env', '-C', project, 'scripts/rdma-vm', command);
  /** @type {Report} */
  const { counts, rates } = JSON.parse(output.slice(output.indexOf('{"counts"')));
  printTable('What one read takes on rdma (client + server)', [
    ['Read', 'Work requests', 'Receives', 'Completions', 'Bytes copied', 'Registrations'],
    ...counts.map(({ name, client, server }) => [
      name,
      .../** @type {const} */ ([
        'workRequests',
        'receives',
        'completions',
        'bytesCopied',
        'registrations',
      ]).map((each) => `${figure(client[each])} + ${figure(server[each])}`),
    ]),
  ]);
  printTable('EMULATED: transfers a second over soft-RoCE in QEMU, which say nothing of a card', [
    ['Block, in flight', ...Object.keys(rates[0]?.perSecond ?? {})],
    ...rates.map(({ blockBytes, inFlight, perSecond }) => [
      `${sizeName(blockBytes)}, ${inFlight}`,
      ...Object.values(perSecond).map(figure),
    ]),
  ]);
  const measured = Math.max(
    ...counts.map(({ client, server }) => client.registrations + server.registrations),
  );
  const what = 'rdma, registrations in the steady state';
  return [{ what, measured, must: 'at most', bound: 0, unit: ' for each read' }];
}
