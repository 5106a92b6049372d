// Fence lists (draft section 6.4).
import { byteString, countedArray, nothing, ref, struct, u32 } from '../layout.js';
import { procedure } from '../procedure.js';
import { FILE_SYSTEM_HANDLE_BYTES, type FileHandle, fileHandle } from '../types.js';

export const FenceObject = { FILE: 1, FILE_SYSTEM: 2 } as const;
export const FenceAccess = { ALLOW: 1, DENY: 2 } as const;
export const FenceUpdate = { OVERWRITE: 1, APPEND: 2, REMOVE: 3 } as const;

const ids = ref(countedArray(ref(byteString)));

/** How GET_FENCING_LIST names the file system that a file is on. */
export function fileSystemOf(file: FileHandle): FileHandle {
  return file.slice(0, FILE_SYSTEM_HANDLE_BYTES).padEnd(fileHandle.size, '\0');
}

/** NOT_FOUND if there is no list. An empty one admits nobody. */
export const GET_FENCING_LIST = procedure(
  158,
  'special',
  struct({ file: fileHandle }),
  struct({ ids }),
);

export const SET_FENCING_LIST = {
  ...procedure(
    159,
    'special',
    struct({ file: fileHandle, object: u32, access: u32, update: u32, ids }),
    nothing,
  ),
  isKept: true,
};

/** An extension: adds some ids and removes others, as one change. */
export const CHANGE_FENCING_LIST = {
  ...procedure(
    1009,
    'special',
    struct({ file: fileHandle, object: u32, allow: ids, deny: ids }),
    nothing,
  ),
  isKept: true,
};
