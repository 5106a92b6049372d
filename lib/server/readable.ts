// The attributes that a client may read.
import {
  type AttributeBlock,
  type FileAttributes,
  fileAttributes,
} from '../protocol/attributes.js';

export const READABLE = [
  'hasNamedAttributes',
  'type',
  'mode',
  'links',
  'change',
  'size',
  'fileId',
  'spaceUsed',
  'accessTime',
  'createTime',
  'metadataTime',
  'modifyTime',
  'device',
  'handle',
  'owner',
  'group',
] as const;

/** It says that the server has OPENATTR, and nothing about the file (draft section 6.1.5). */
const NAMED_ATTRIBUTES = fileAttributes.bitmapOf(['hasNamedAttributes']);

/** The answer to a request for the `included` attributes, from what a store has found. */
export function answerOf(included: bigint, found: FileAttributes): AttributeBlock<FileAttributes> {
  const isAsked = (included & NAMED_ATTRIBUTES) !== 0n;
  return { included, values: isAsked ? { ...found, hasNamedAttributes: true } : found };
}
