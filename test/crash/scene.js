// One try of one of operations.js.
import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';

let scenes = 0;

function makeTree(path, tree) {
  if (typeof tree === 'string') return writeFileSync(path, tree);
  mkdirSync(path);
  for (const [name, each] of Object.entries(tree)) makeTree(`${path}/${name}`, each);
}

export function readTree(directory) {
  const read = (entry, path) => {
    if (entry.isSymbolicLink()) return { to: readlinkSync(path) };
    return entry.isDirectory() ? readTree(path) : readFileSync(path, 'latin1');
  };
  const entries = readdirSync(directory, { withFileTypes: true });
  return Object.fromEntries(entries.map((e) => [e.name, read(e, `${directory}/${e.name}`)]));
}

export class Scene {
  directory = `scene${scenes++}`;
  prefix = '';
  at = (name) => `${this.prefix}${this.directory}/${name}`;

  /** `cast` has `client`, its `clientId`, and a `rival` for any `meanwhile`, and any `prefix` of paths. */
  constructor(root, operation, cast) {
    Object.assign(this, cast, { root, operation, after: operation.after });
    makeTree(`${root}/${this.directory}`, operation.before);
  }

  async prepare() {
    const { flags, lock, prepare } = this.operation;
    if (flags) this.file = await this.client.open(this.at('a'), flags);
    if (lock) this.lock = await this.file.lock(lock);
    await prepare?.(this);
  }

  /** Settles when the call does, but leaves it to `check` to say whether that was right. */
  call() {
    return (this.outcome = this.operation.call(this).then(
      (result) => ({ result }),
      ({ code, message, status }) =>
        code === this.operation.code ? { code } : { code, message, status },
    ));
  }

  async meanwhile() {
    await this.operation.meanwhile?.(this);
  }

  async check() {
    const { result, code, finish } = this.operation;
    assert.deepEqual(await this.outcome, code ? { code } : { result });
    await finish?.(this);
    await this.file?.close();
    assert.deepEqual(readTree(`${this.root}/${this.directory}`), this.after);
  }
}
