// An undo log on its way to another server: each record behind its length in 32 bits.
import { DafsError } from '../../base/errors.js';
import { type Log, type Shelf } from '../../state/shelf.js';
import { readBytes } from '../../storage/file-bytes.js';
import { type Folder } from '../copy/folder.js';

const LENGTH_BYTES = 4;

export function frameOf(record: Buffer): Buffer {
  const frame = Buffer.concat([Buffer.alloc(LENGTH_BYTES), record]);
  frame.writeUint32LE(record.length);
  return frame;
}

/** Makes a log of the file that has its name. */
export async function shelve(folder: Folder, name: string, shelf: Shelf): Promise<void> {
  const file = await folder.open(name, { read: true });
  let log: Log | undefined;
  try {
    for (let position = 0; ;) {
      const head = await readBytes(file, position, LENGTH_BYTES);
      if (head.length === 0 && log) return;
      const length = head.length === LENGTH_BYTES ? head.readUint32LE() : -1;
      const record = await readBytes(file, position + LENGTH_BYTES, length);
      if (record.length !== length)
        throw new DafsError('EBADMSG', 'an undo log has arrived cut short');
      if (log) await log.append(record);
      else log = await shelf.create(name, record);
      position += LENGTH_BYTES + length;
    }
  } finally {
    await Promise.all([file.close(), log?.close()]);
  }
}
