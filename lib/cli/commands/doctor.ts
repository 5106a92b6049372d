import { type Command } from 'commander';

import { type Finding } from '../doctor/finding.js';
import { ExitStatus } from '../failure.js';
import { defineFileCommand, type Job } from '../job.js';
import { JsonArray } from '../output/json-array.js';
import { table } from '../output/layout.js';

const NOTES = `
Exit status: 0 if tcp works on this host, or with a URL if the server was reached; otherwise 1.`;

function textOf(findings: Finding[]): string {
  const rows = findings.flatMap(({ check, status, detail, remedy }) => [
    [`${status} `, `${check} `, detail],
    ...(remedy === null ? [] : [['', '', `-> ${remedy}`]]),
  ]);
  return table(rows, 'lll');
}

async function run(
  job: Job,
  [url]: (string | undefined)[],
  { json }: { json?: boolean },
): Promise<void> {
  const place = url === undefined ? undefined : job.remotePlace(url);
  const origin = place?.origin;
  const options = origin && (await job.connectOptionsAt(origin));
  const findings = await (await import('../doctor/host.js')).checkHost();
  if (place && options && findings[0]?.status === 'ok')
    findings.push(...(await (await import('../doctor/server.js')).checkServer(place.url, options)));
  const needed = origin ? /^server / : /^tcp$/;
  if (!findings.some(({ check, status }) => needed.test(check) && status === 'ok'))
    process.exitCode = ExitStatus.FAILED;
  if (!json) return job.output.write(textOf(findings));
  const array = new JsonArray(job.output);
  await array.add(findings);
  await array.end();
}

export function addDoctorCommand(program: Command): void {
  defineFileCommand(
    program
      .command('doctor')
      .summary('say what works here, and how to mend the rest')
      .description(
        'Try each transport and the mount on this host; with a URL, also each way to that server.',
      )
      .argument('[url]', 'a server')
      .option('--json', 'print a JSON array'),
    ['dafs doctor', 'dafs doctor dafs://host'],
    run,
    NOTES,
  );
}
