// Changes a password file that a server may be reading, and another `dafs passwd` changing.
import { parsePasswordFile, type PasswordFile } from '../../server/auth/password-file.js';
import { readRegularFile, rewriteFile } from '../../state/rewritten-file.js';

const NEW_MODE = 0o600;

export async function readPasswordFile(path: string): Promise<PasswordFile> {
  return parsePasswordFile(await readRegularFile(path), path);
}

/** Gives the user this hash, or with none removes it. Tells whether the user was there. */
export async function changeUser(path: string, user: string, hash?: string): Promise<boolean> {
  let wasThere = false;
  const change = (old: Buffer): string | undefined => {
    const { lines, users } = parsePasswordFile(old, path);
    const index = users.get(user)?.index;
    wasThere = index !== undefined;
    if (!wasThere && hash === undefined) return undefined;
    const kept = lines.at(-1) === '' ? lines.slice(0, -1) : [...lines];
    kept.splice(index ?? kept.length, 1, ...(hash === undefined ? [] : [`${user}:${hash}`]));
    return kept.map((line) => `${line}\n`).join('');
  };
  await rewriteFile(path, change, hash === undefined ? undefined : NEW_MODE);
  return wasThere;
}
