// Pins all that programs and scripts can rely on. A line of these files that goes or changes is a
// broken promise, unless it only accepts more. After an addition: UPDATE_PUBLIC=1 node test/package/public.test.js
import { readFileSync, writeFileSync } from 'node:fs';

import t from 'tap';
import ts from 'typescript';

import { programFor } from '../../dist/cli/program.js';
import { PROJECT } from '../support/environment.js';

function checkPinned(t, name, text) {
  const path = `${import.meta.dirname}/${name}`;
  if (process.env.UPDATE_PUBLIC) writeFileSync(path, text);
  t.same(text.split('\n'), readFileSync(path, 'utf8').split('\n'));
}

/** The package's exports, and every declaration of its own that they mention. */
function declarations() {
  const entry = `${PROJECT}dist/index.d.ts`;
  const program = ts.createProgram([entry], {
    module: ts.ModuleKind.NodeNext,
    noLib: true,
    types: [],
  });
  const checker = program.getTypeChecker();
  const printer = ts.createPrinter({ removeComments: true });
  const actual = (symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const exported = checker.getExportsOfModule(
    checker.getSymbolAtLocation(program.getSourceFile(entry)),
  );
  const reached = new Set(exported.map(actual));
  const texts = [];
  const visit = (node) => {
    const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
    if (symbol) reached.add(actual(symbol));
    ts.forEachChild(node, visit);
  };
  for (const symbol of reached) {
    const own = (symbol.declarations ?? []).filter(
      (node) =>
        node.getSourceFile().fileName.startsWith(`${PROJECT}dist/`) &&
        (ts.isSourceFile(node.parent) || ts.isVariableDeclaration(node)),
    );
    own.forEach(visit);
    const text = own
      .map((node) => printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile()))
      .join('\n');
    if (text)
      texts.push([
        symbol.name,
        text.replace(/^(export )?(declare )?/gm, '').replace(/^ +(#private|private .*);\n/gm, ''),
      ]);
  }
  const names = exported.map(({ name }) => `export ${name}`).sort();
  return [
    names.join('\n'),
    ...texts.sort(([a], [b]) => a.localeCompare(b, 'en')).map(([, text]) => text),
    '',
  ]
    .join('\n\n')
    .slice(0, -1);
}

function linesOf(command, above = '') {
  const name = above + command.name();
  const operands = command.registeredArguments.map(
    (each) =>
      ` ${each.required ? '<' : '['}${each.name()}${each.variadic ? '...' : ''}${each.required ? '>' : ']'}`,
  );
  const options = command.options.map(({ flags, argChoices, mandatory, description, envVar }) => {
    const variables = [envVar ?? [], description.match(/DAFS_\w+/g) ?? []].flat();
    return [name, flags, argChoices?.join('|'), mandatory && 'required', ...variables]
      .filter(Boolean)
      .join(' ');
  });
  return [
    name + operands.join(''),
    ...options.sort(),
    ...command.commands.flatMap((each) => linesOf(each, `${name} `)),
  ];
}

t.test('the API', async (t) => {
  checkPinned(t, 'public-api.txt', declarations());
});

t.test('the command line', async (t) => {
  checkPinned(t, 'public-commands.txt', `${linesOf(programFor([])).join('\n')}\n`);
});
