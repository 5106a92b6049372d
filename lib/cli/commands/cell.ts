import { type Command, InvalidArgumentError, Option } from 'commander';

import { toBuffer } from '../../base/byte-string.js';
import { invalidValue } from '../../base/errors.js';
import { escapeBytes, hasScheme } from '../../base/url.js';
import { createCell, repairCell } from '../../federation/admin/open.js';
import { bytesOfArgument } from '../arguments.js';
import { defineErrand, type Errand } from '../cell/errand.js';
import { statusText } from '../cell/status-text.js';
import { collect } from '../values.js';
import { toJson } from '../output/names.js';

const CELL = 'a JSON file, or an ldap:// or ldaps:// URL';
const SECONDS = { s: 1, m: 60, h: 3600, d: 86_400 };

interface SiteFlags {
  network?: string[];
  server?: string[];
  cost?: [string, number][];
  remove?: boolean;
}

/** Gives milliseconds, or 0 for never. */
function parsePeriod(text: string): number {
  const [, digits, unit = 's'] = /^([1-9]\d*)([smhd])?$/.exec(text) ?? [];
  const seconds = Number(digits) * SECONDS[unit as keyof typeof SECONDS];
  if (text === 'never') return 0;
  if (seconds <= 366 * SECONDS.d) return seconds * 1000;
  throw new InvalidArgumentError('It must look like 30s, 15m, 6h or 1d, up to 366d, or be never.');
}

function addCost(text: string, earlier: [string, number][] = []): [string, number][] {
  const [, site, cost] = /^(.+)=(\d+|none)$/s.exec(text) ?? [];
  if (site === undefined) throw new InvalidArgumentError('It must be SITE=NUMBER, or SITE=none.');
  return [...earlier, [site, cost === 'none' ? Infinity : Number(cost)]];
}

/** As the file commands read a URL: whatever is not an escape stands for itself. */
function urlOf(argument: string): string {
  const [, server = '', path = ''] =
    /^([^/]*\/\/[^/]*)(.*)$/s.exec(bytesOfArgument(argument)) ?? [];
  if (/(^|\/)(\.|%2e){2}(\/|$)/i.test(path))
    throw invalidValue("the URL of a location cannot have '..'");
  return server === ''
    ? argument
    : toBuffer(server).toString() + path.replace(/[^\w/%.-]/g, escapeBytes);
}

function pathOf(argument: string): Buffer {
  return toBuffer(bytesOfArgument(argument));
}

function copying(command: Command): Command {
  return command
    .option('-q, --quiet', 'show neither progress nor what was done')
    .option('--json', 'print what was done as JSON');
}

function periodOption(description: string): Option {
  return new Option('--every <period>', description).argParser(parsePeriod);
}

async function remove(errand: Errand, [what = '', ...urls]: string[]): Promise<void> {
  const isServer = hasScheme(what);
  if (isServer && urls.length > 0) throw invalidValue('give one server at a time');
  const cell = await errand.open();
  await (isServer
    ? cell.removeServer(what)
    : cell.remove(what, urls.length > 0 ? urls.map(urlOf) : undefined));
}

async function site(errand: Errand, [name = '']: string[], flags: SiteFlags): Promise<void> {
  const cell = await errand.open();
  if (flags.remove) return cell.removeSite(name);
  const networks = flags.network?.filter((each) => each !== 'none');
  await cell.site(name, {
    networks,
    servers: flags.server,
    costs: Object.fromEntries(flags.cost ?? []),
  });
}

async function status(errand: Errand, _: string[], { json }: { json?: boolean }): Promise<void> {
  const found = await (await errand.open()).status();
  await errand.output.write(json ? `${toJson(found)}\n` : statusText(found));
}

function addNamespaceCommands(subcommand: (name: string, summary: string) => Command): void {
  defineErrand(
    subcommand(
      'init',
      'make an empty cell, which servers join with `dafs serve --cell`',
    ).requiredOption('--name <name>', 'every server shows the cell as /NAME'),
    [
      'init cell.json --name acme',
      'init ldap://ldap1,ldap2/dc=acme,dc=com --name acme --ldap-dn cn=admin,dc=acme,dc=com',
    ],
    (errand, _, { name }: { name: string }) =>
      errand.open((address, options) => createCell(address, { ...options, name })),
  );
  defineErrand(
    subcommand('add', 'make a fileset of a directory on a server')
      .argument('<fileset>', 'a name for it')
      .argument('<url>', 'the directory'),
    ['add cell.json projects dafs://one/projects'],
    async (errand, [name = '', url = '']) => (await errand.open()).add(name, urlOf(url)),
  );
  defineErrand(
    subcommand('attach', 'show a fileset at /NAME/PATH on every server')
      .argument('<fileset>')
      .argument('<path>', 'it may lie within another fileset'),
    ['attach cell.json projects /projects'],
    async (errand, [name = '', path = '']) => (await errand.open()).attach(name, pathOf(path)),
  );
  defineErrand(
    subcommand('detach', 'undo an attach').argument('<path>'),
    ['detach cell.json /projects'],
    async (errand, [path = '']) => (await errand.open()).detach(pathOf(path)),
  );
  defineErrand(
    subcommand('remove', 'take a fileset, a location or a server out of the cell; files stay')
      .argument(
        '<fileset|server>',
        'a fileset that is not attached, or the URL of a server that holds none',
      )
      .argument('[urls...]', 'only these locations of a replica'),
    [
      'remove cell.json projects',
      'remove cell.json mirror dafs://two',
      'remove cell.json dafs://two',
    ],
    remove,
  );
}

function addCopyCommands(subcommand: (name: string, summary: string) => Command): void {
  defineErrand(
    copying(
      subcommand('replicate', 'make a read-only replica and fill it, or add locations to one'),
    )
      .argument('<fileset>', 'the source')
      .argument('<replica>', 'a name for it')
      .argument('<urls...>', 'new or empty directories')
      .addOption(periodOption('update it so often, such as 15m')),
    ['replicate cell.json tools mirror dafs://two/mirror dafs://three/mirror --every 1h'],
    async (errand, [source = '', name = '', ...urls], { every }: { every?: number }) => {
      const cell = await errand.open();
      await errand.copy(name, (options) =>
        cell.replicate(source, name, urls.map(urlOf), {
          ...options,
          everyMs: every === 0 ? undefined : every,
        }),
      );
    },
  );
  defineErrand(
    copying(subcommand('update', "bring a replica to its source's present state"))
      .argument('<replica>')
      .addOption(periodOption('not now, but so often from now on: 30s, 15m, 6h, 1d or never')),
    ['update cell.json mirror', 'update cell.json mirror --every 15m'],
    async (errand, [name = ''], { every }: { every?: number }) => {
      const cell = await errand.open();
      if (every === undefined) await errand.copy(name, (options) => cell.update(name, options));
      else await cell.schedule(name, every === 0 ? null : every);
    },
  );
  defineErrand(
    copying(
      subcommand(
        'migrate',
        'move a fileset to another server while it is in use; it can be run again',
      ),
    )
      .argument('<fileset>')
      .argument('<url>', 'a new or empty directory'),
    ['migrate cell.json projects dafs://two/projects'],
    async (errand, [name = '', url = '']) => {
      const cell = await errand.open();
      await errand.copy(name, (options) => cell.migrate(name, urlOf(url), options));
    },
  );
}

export function addCellCommand(program: Command): void {
  const cell = program
    .command('cell')
    .summary('join servers into one tree, with replicas and moves')
    .description(
      'Administer a cell. When a command ends, every server that is up shows its change.',
    );
  const subcommand = (name: string, summary: string): Command =>
    cell.command(name).description(summary).argument('<cell>', CELL);
  addNamespaceCommands(subcommand);
  addCopyCommands(subcommand);
  defineErrand(
    subcommand('site', 'make or change a site, so that clients use the nearest replica')
      .argument('<site>', 'its name')
      .option(
        '--network <network>',
        'all of its addresses, such as 10.1.0.0/16, or none; may be repeated',
        collect,
      )
      .option(
        '--server <url>',
        'this server is in it, whatever its address; may be repeated',
        collect,
      )
      .option(
        '--cost <site=cost>',
        'of the link to another site: lower is nearer, or none; may be repeated',
        addCost,
      )
      .addOption(
        new Option('--remove', 'take the site away').conflicts(['network', 'server', 'cost']),
      ),
    [
      'site cell.json oslo --network 10.1.0.0/16',
      'site cell.json lima --network 10.2.0.0/16 --cost oslo=100',
    ],
    site,
  );
  defineErrand(
    subcommand(
      'status',
      'show the tree, the locations, their health and the age of replicas',
    ).option('--json', 'print it as JSON'),
    ['status cell.json'],
    status,
  );
  defineErrand(
    subcommand('repair', 'accept a repository that was edited by hand, restored or forked'),
    ['repair ldap://ldap1/dc=acme,dc=com'],
    (errand) => errand.open(repairCell),
  );
}
