// A namespace as JSON, with a line for each item.
import { DafsError, printable } from '../../base/errors.js';
import { parseJsonc } from '../../base/jsonc.js';
import { decodeText } from '../../base/text-file.js';
import {
  checkFormat,
  FORMAT_VERSION,
  headSchema,
  type Item,
  keyOf,
  type Kind,
  KINDS,
  parseFields,
  parseItem,
} from '../namespace/items.js';
import { Namespace } from '../namespace/namespace.js';
import { noCell } from './repository.js';

const SHAPE = { example: '{ "format": 1, "name": "cell", … }', allowsComments: false };

function listOf(namespace: Namespace, kind: Kind): string {
  const lines = (namespace.all(kind) as Item[])
    .map((item) => [keyOf(item), JSON.stringify({ ...item, kind: undefined })] as const)
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([, line]) => `\n    ${line}`);
  return `"${kind}s": [${lines.join(',')}${lines.length > 0 ? '\n  ' : ''}]`;
}

export function formatCellFile(namespace: Namespace): string {
  const head = Object.entries({ format: FORMAT_VERSION, ...namespace.head });
  const parts = [
    ...head.map(([key, value]) => `"${key}": ${JSON.stringify(value)}`),
    ...KINDS.map((kind) => listOf(namespace, kind)),
  ];
  return `{\n  ${parts.join(',\n  ')}\n}\n`;
}

export function parseCellFile(bytes: Buffer, path: string): Namespace {
  if (bytes.length === 0) throw noCell();
  const { format, ...all } = parseJsonc(decodeText(bytes, path), path, SHAPE);
  checkFormat(format);
  const isList = (key: string): boolean => KINDS.some((kind) => key === `${kind}s`);
  const head = Object.fromEntries(Object.entries(all).filter(([key]) => !isList(key)));
  const known = ['format', ...Object.keys(headSchema.shape), ...KINDS.map((kind) => `${kind}s`)];
  const stray = Object.keys(all).find((key) => !known.includes(key));
  if (stray !== undefined)
    throw new DafsError(
      'EINVAL',
      `the cell has '${printable(stray)}', which is none of ${known.join(', ')}`,
    );
  const items = KINDS.flatMap((kind) => {
    const list = all[`${kind}s`] ?? [];
    if (!Array.isArray(list)) throw new DafsError('EINVAL', `'${kind}s' must be a list`);
    return list.map((fields, index) => parseItem(kind, fields, `${kind} ${index + 1}`) as Item);
  });
  return new Namespace(parseFields(headSchema, head, 'the cell'), items);
}
