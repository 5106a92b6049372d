// JSON with comments and trailing commas. A fault is told by its place: its text may be a secret.
import { inspect } from 'node:util';

import { type Node, type ParseError, parseTree, printParseErrorCode } from 'jsonc-parser';

import { isObject } from './options.js';
import { faultInFile, lineAtEndOf } from './text-file.js';

const PROBLEMS: Partial<Record<ReturnType<typeof printParseErrorCode>, string>> = {
  InvalidSymbol: 'this is not JSON; keys and text go in "straight double quotes"',
  InvalidCommentToken: 'this file cannot have comments, since the next change would lose them',
  InvalidNumberFormat: 'this is not a number',
  UnexpectedEndOfNumber: 'this is not a number',
  PropertyNameExpected: 'a key in double quotes is missing',
  ValueExpected: 'a value is missing',
  ColonExpected: "a ':' is missing",
  CommaExpected: "a ',' is missing before this",
  CloseBraceExpected: "a '}' is missing",
  CloseBracketExpected: "a ']' is missing",
  EndOfFileExpected: 'more follows the end of the settings',
  UnexpectedEndOfComment: "a comment has no '*/'",
  UnexpectedEndOfString: 'a string has no closing quote',
  InvalidUnicode: 'a string has a \\u without four hexadecimal digits',
  InvalidEscapeCharacter: 'a string has an unknown escape; write \\\\ for a backslash',
  InvalidCharacter: 'a string has a tab or another control character',
};

/** The file must hold one object, like `example`. `text` has only '\n' for line ends. */
export function parseJsonc(
  text: string,
  path: string,
  { example, allowsComments }: { example: string; allowsComments: boolean },
): Record<string, unknown> {
  const lineAt = (offset: number): number => lineAtEndOf(text.slice(0, offset));

  function valueOf({ type, value, children = [] }: Node, at: string): unknown {
    if (type === 'array') return children.map((child, index) => valueOf(child, `${at}${index}.`));
    if (type !== 'object') return value;
    const offsets = new Map<string, number>();
    const entries = children.map((property) => {
      const [name, content] = property.children as [Node, Node];
      const key = name.value as string;
      const earlier = offsets.get(key);
      if (earlier !== undefined) {
        const problem = `the key ${inspect(at + key)} is also on line ${lineAt(earlier)}`;
        throw faultInFile(path, lineAt(name.offset), problem);
      }
      offsets.set(key, name.offset);
      return [key, valueOf(content, `${at}${key}.`)] as const;
    });
    return Object.fromEntries(entries);
  }

  try {
    const errors: ParseError[] = [];
    const tree = parseTree(text, errors, {
      allowTrailingComma: true,
      allowEmptyContent: true,
      disallowComments: !allowsComments,
    });
    const [first] = errors;
    if (first) {
      const column = first.offset - text.slice(0, first.offset).lastIndexOf('\n');
      const code = printParseErrorCode(first.error);
      const advice = code === 'InvalidSymbol' && allowsComments ? ', notes after //' : '';
      const problem = (PROBLEMS[code] ?? 'this is not JSON') + advice;
      throw faultInFile(path, lineAt(first.offset), `at column ${column}, ${problem}`);
    }
    const value = tree && valueOf(tree, '');
    if (isObject(value)) return value;
    throw faultInFile(path, lineAt(tree?.offset ?? 0), `it must be like ${example}`);
  } catch (error) {
    throw error instanceof RangeError ? faultInFile(path, 1, 'it is nested too deeply') : error;
  }
}
