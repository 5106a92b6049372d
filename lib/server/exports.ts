import { type ByteString, toByteString } from '../base/byte-string.js';
import { DirectoryStore } from '../storage/directory/directory-store.js';
import { MemoryStore } from '../storage/memory/memory-store.js';
import { type Export, Namespace } from '../storage/namespace.js';
import { type ExportSettings, type ServerSettings } from './options.js';

async function openExport(settings: ExportSettings): Promise<Export> {
  const store =
    'root' in settings
      ? await DirectoryStore.open(settings.root)
      : new MemoryStore(settings.maxBytes);
  return { store, readOnly: settings.readOnly };
}

export async function openExports(exports: ServerSettings['exports']): Promise<Namespace> {
  if (!(exports instanceof Map)) return new Namespace(await openExport(exports));
  const opened = new Map<ByteString, Export>();
  try {
    for (const [name, settings] of exports)
      opened.set(toByteString(name), await openExport(settings));
  } catch (error) {
    for (const { store } of opened.values()) await store.close();
    throw error;
  }
  return new Namespace(opened);
}
