// Changing and listing directories (draft section 6.5). In each, `file` is the directory.
import { fileAttributes } from '../attributes.js';
import {
  bool32,
  byteString,
  checksum,
  countedArray,
  nothing,
  ref,
  struct,
  u32,
  u64,
  union,
  type ValueOf,
} from '../layout.js';
import { procedure } from '../procedure.js';
import {
  changeInfo,
  deviceNumber,
  directBuffer,
  fileHandle,
  ObjectType,
  verifier,
} from '../types.js';

const name = ref(byteString);

const newObject = union(
  {
    directory: [ObjectType.DIRECTORY, nothing],
    blockDevice: [ObjectType.BLOCK_DEVICE, deviceNumber],
    characterDevice: [ObjectType.CHARACTER_DEVICE, deviceNumber],
    symlink: [ObjectType.SYMLINK, struct({ target: ref(byteString) })],
    socket: [ObjectType.SOCKET, nothing],
    fifo: [ObjectType.FIFO, nothing],
    // CREATE refuses these.
    invalid: [0, nothing],
    regular: [ObjectType.REGULAR, nothing],
    attributeDirectory: [ObjectType.ATTRIBUTE_DIRECTORY, nothing],
    namedAttribute: [ObjectType.NAMED_ATTRIBUTE, nothing],
  },
  4,
);

export const CREATE = procedure(
  117,
  'modifying',
  struct({ file: fileHandle, name, object: newObject, attributes: ref(fileAttributes) }),
  struct({ file: fileHandle, changeInfo }),
);

export const REMOVE = procedure(
  143,
  'modifying',
  struct({ file: fileHandle, name, mode: u32 }),
  struct({ changeInfo }),
);

export const RENAME = procedure(
  144,
  'modifying',
  struct({ source: fileHandle, file: fileHandle, oldName: name, name }),
  struct({ source: changeInfo, target: changeInfo }),
);

export const LINK = procedure(
  126,
  'modifying',
  struct({ source: fileHandle, file: fileHandle, name }),
  struct({ changeInfo }),
);

export const directoryEntry = struct({ cookie: u64, attributes: ref(fileAttributes), name });
export type DirectoryEntry = ValueOf<typeof directoryEntry>;
/** What READDIR_DIRECT puts in the client's buffers. */
export const directoryEntries = countedArray(directoryEntry);

const page = {
  file: fileHandle,
  cookie: u64,
  verifier,
  nameBytes: u32,
  maxBytes: u32,
  wanted: u64,
};

export const READDIR_INLINE = procedure(
  139,
  'bulk',
  struct(page),
  struct({ verifier, ended: bool32, entries: ref(directoryEntries) }),
);

export const READDIR_DIRECT = procedure(
  140,
  'bulk',
  struct({ ...page, buffers: ref(countedArray(directBuffer)) }),
  struct({ verifier, ended: bool32, checksum }),
);
