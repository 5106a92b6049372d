import { type Command, Option } from 'commander';

import { invalidValue } from '../../base/errors.js';
import { defineFileCommand, type Job, URL_NOTES } from '../job.js';
import { JsonArray } from '../output/json-array.js';
import { jsonFields, showText } from '../output/names.js';
import { parseId } from '../values.js';

interface FenceFlags {
  allow?: string[];
  deny?: string[];
  clear?: boolean;
  filesystem?: boolean;
  json?: boolean;
}

function addId(text: string, earlier: string[] = []): string[] {
  return [...earlier, parseId(text)];
}

function textOf(subject: string, ids: string[] | null): string {
  if (!ids) return `${subject} has no fence list, and admits everyone\n`;
  if (ids.length === 0) return `${subject} has an empty fence list, and admits nobody\n`;
  return `${subject} admits only:\n${ids.map((id) => `  ${showText(id)}\n`).join('')}`;
}

async function run(job: Job, [url = '']: string[], flags: FenceFlags): Promise<void> {
  const { allow, deny } = flags;
  const place = job.remotePlace(url);
  const both = allow?.find((id) => deny?.includes(id));
  if (both !== undefined) throw invalidValue(`'${showText(both)}' is both allowed and denied`);
  const scope = flags.filesystem ? 'filesystem' : 'file';
  const allowed = await place.ask(async (client, path) => {
    if (flags.clear) await client.unfence(path, { scope });
    else if (allow ?? deny) await client.fence(path, { allow, deny, scope });
    return client.getFence(path, { scope });
  });
  if (flags.json) {
    const json = new JsonArray(job.output);
    await json.add([{ ...jsonFields('path', place.argument), scope, allowed }]);
    await json.end();
  } else {
    const subject = flags.filesystem ? `the export of ${place.shown}` : place.shown;
    await job.output.write(textOf(subject, allowed));
  }
}

export function addFenceCommand(program: Command): void {
  const clear = new Option('--clear', 'take the list away, so that everyone is admitted');
  defineFileCommand(
    program
      .command('fence')
      .summary('show or change who may use a file')
      .description(
        'Change a fence list, and show it. Once there is a list, only the ids on it are admitted. ' +
          'When the command ends, no operation of any other client can still land.',
      )
      .argument('<url>', 'a file or a directory')
      .option('--allow <id>', 'put this fence id on the list; may be repeated', addId)
      .option('--deny <id>', 'take it off, or else start an empty list; may be repeated', addId)
      .addOption(clear.conflicts(['allow', 'deny']))
      .option('--filesystem', 'the list of the whole export that holds the path')
      .option('--json', 'print a JSON array'),
    [
      'dafs fence dafs://host/db.img --allow node-b --deny node-a',
      'dafs fence dafs://host --filesystem --clear',
    ],
    run,
    URL_NOTES,
  );
}
