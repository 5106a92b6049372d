import { chmodSync, lstatSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';

import t from 'tap';

import { temporaryDirectory } from '../support/fixtures.js';
import { adding, contentsOf, namesIn, open } from './setting.js';

const [CELL, DATA, COPY, HERE, THERE] = [1, 2, 3, 4, 5].map(
  (digit) => `0000000${digit}-0000-4000-8000-000000000000`,
);

const FORMAT_1 = `{
  "format": 1,
  "id": "${CELL}",
  "name": "lab",
  "revision": 7,
  "sites": [
    {"name":"east","networks":["10.1.0.0/16"]},
    {"name":"west","networks":[]}
  ],
  "links": [
    {"from":"east","to":"west","cost":10}
  ],
  "servers": [
    {"url":"dafs://one:3237"},
    {"url":"dafs://two:3237","site":"west"}
  ],
  "filesets": [
    {"id":"${COPY}","name":"copy","source":"${DATA}","period":900,"request":"${HERE}"},
    {"id":"${DATA}","name":"données"}
  ],
  "locations": [
    {"id":"${HERE}","fileset":"${DATA}","server":"dafs://one:3237","path":"/data"},
    {"id":"${THERE}","fileset":"${COPY}","server":"dafs://two:3237","path":"/copy"}
  ],
  "moves": [
    {"id":"${CELL}","fileset":"${DATA}","server":"dafs://two:3237","path":"/new"}
  ],
  "junctions": [
    {"path":"/data","target":"${DATA}"},
    {"parent":"${DATA}","path":"/old/%FF","target":"${COPY}"}
  ]
}
`;

async function cellOf(t, contents) {
  const path = `${temporaryDirectory(t)}/cell.json`;
  writeFileSync(path, contents);
  return { path, repository: await open(t, path) };
}

await t.test('format 1 is read, and written as it was', async (t) => {
  const { path, repository } = await cellOf(t, FORMAT_1);
  t.match((await repository.read()).resolve(['data', 'old', '\xff', 'f']), {
    fileset: { name: 'copy' },
    names: ['f'],
  });
  const { revision } = (await repository.repair()).head;
  t.equal(readFileSync(path, 'utf8'), FORMAT_1.replace(': 7,', `: ${revision},`));
});

await t.test('it is read as editors save it', async (t) => {
  const read = async (contents) => contentsOf(await (await cellOf(t, contents)).repository.read());
  const expected = await read(FORMAT_1);
  t.same(await read(`\ufeff${FORMAT_1.replaceAll('\n', '\r\n')}`), expected);
  t.same(await read(Buffer.from(`\ufeff${FORMAT_1}`, 'utf16le')), expected);
  t.same(await read(FORMAT_1.replace('"cost":10}', '"cost":10,},')), expected);
});

await t.test('a faulty file is named with its fault, and never written over', async (t) => {
  const faults = [
    ['"format": 1', '"format": 2', /has format 2.*run the newer/],
    ['"format": 1,', '', 'names no format'],
    ['"links"', '"lynx"', "the cell has 'lynx'"],
    ['"links"', '"sites"', /line 10: the key 'sites' is also on line 6/],
    ['"cost":10', '"cost":"10"', "'cost' of link 1 must be a whole number"],
    ['"cost":10', '"cost":10,"note":"x"', "link 1 has 'note'"],
    ['"revision": 7,', '"revision": 7, // mine', /line 5: .*cannot have comments/],
    ['{"url":"dafs://one:3237"},', '', "refers to the server 'dafs://one:3237'"],
    ['{"url":"dafs://one:3237"}', '"one"', 'server 1 must be an object'],
    ['"url":"dafs://one:3237"', '"url":"one"', "'url' of server 1 must be"],
    ['"name":"copy"', '"name":"données"', "'fileset:données' is there twice"],
    ['"path":"/old/%FF"', '"path":"/old/../.."', "'path' of junction 2 must be"],
    [`"target":"${COPY}"`, `"target":"${DATA}"`, 'cannot be within itself'],
    [/\]\n\}\n$/, '', 'is missing'],
  ];
  for (const [good, bad, message] of faults) {
    const text = FORMAT_1.replace(good, bad);
    const { path, repository } = await cellOf(t, text);
    await t.rejects(repository.read(), { message });
    await t.rejects(repository.update(adding('new')), { message: path });
    await t.rejects(repository.create('new'), { code: 'EEXIST' });
    t.equal(readFileSync(path, 'utf8'), text);
  }
});

await t.test('a change keeps its mode and the link to it; an edit by hand is seen', async (t) => {
  const { path } = await cellOf(t, FORMAT_1);
  chmodSync(path, 0o640);
  symlinkSync(path, `${path}.link`);
  const repository = await open(t, `${path}.link`);
  await repository.update(adding('new'));
  t.same([statSync(path).mode & 0o777, lstatSync(`${path}.link`).isSymbolicLink()], [0o640, true]);
  writeFileSync(path, readFileSync(path, 'utf8').replace('"new"', '"now"'));
  t.same(namesIn(await repository.read()), ['copy', 'données', 'now']);
  await t.rejects((await open(t, temporaryDirectory(t))).read(), { message: 'not a regular file' });
});
