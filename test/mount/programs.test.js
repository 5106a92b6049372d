// Real programs on a mount, with and without the library, compared with a local directory.
import { cpSync } from 'node:fs';

import t from 'tap';

import { PROJECT } from '../support/environment.js';
import {
  agent,
  mount,
  mountSuite,
  openDirectory,
  PRELOADED,
  script,
  startMount,
} from './setting.js';

const LIST = `find . -path ./.git -prune -o -printf '%p %y %m %n %l\\n' | sort
  find . -path ./.git -prune -o -type f -print0 | sort -z | xargs -0 sha256sum`;
const TIMES = `find . -mindepth 1 ! -type l -printf '%p %T@\\n' | sort`;

const PROGRAMS = {
  git: `
    export GIT_AUTHOR_DATE=@1000000000 GIT_COMMITTER_DATE=@1000000000 HOME=/nonexistent
    git() { command git -c user.name=test -c user.email=test@localhost "$@"; }
    cp -r "$SOURCE/base" .; git init -qb main; git add .; git commit -qm one
    git switch -qc other; git mv base/fifo.ts queue.ts; echo more >>queue.ts; git commit -qam two
    git switch -q main; git rm -q base/url.ts; git commit -qm three; git merge -q other -m four
    git gc -q; git fsck --strict; git status --short; git log --format=%H; ${LIST}`,
  tar: `tar -C "$SOURCE" --sparse --format=posix -cf - . | tar -xpf -; ${LIST}; ${TIMES}
    tar --sort=name -cf - ./* | sha256sum; du -k hole`,
  rsync: `rsync -aHS "$SOURCE/" .; echo changed >>base/gate.ts; rm link; touch extra
    rsync -aH --delete --no-whole-file --inplace "$SOURCE/" .; rsync -aHnci "$SOURCE/" .; ${LIST}; ${TIMES}`,
  make: `
    echo 'int part(void) { return 41; }' >part.c
    printf '#include <stdio.h>\\nint part(void);\\nint main(void) { printf("%%d\\\\n", part()); }' >main.c
    printf 'main: main.o libpart.a\\nlibpart.a: part.o\\n\\tar rc $@ $^\\n' >Makefile
    make -sj2; ./main; make -q; touch -d '1 hour ago' ./*; sed -i s/41/42/ part.c; make; ./main; ${LIST}`,
  'the shell and coreutils': `
    echo a >f; echo b >>f; cat <f; cp f g; cat f g >h; mv h i; grep -c a i; tee j <i; wc -c <j
    { seq 3; /bin/echo x; head -c 5 /dev/zero; dd if=f status=none; } >k; { head -n 1; cat; } <k | od -c
    dd if="$SOURCE/base/url.ts" of=l bs=1000 status=none; gzip -n l; zcat l.gz | cmp - "$SOURCE/base/url.ts"
    node -e "fs.writeFileSync('m', fs.readFileSync('f')); console.log(fs.readFileSync(process.env.SOURCE + '/one', 'utf8'))"
    ${LIST}`,
};

const WRITER = (name) => `
  for i in $(seq 40); do
    echo "begin immediate; update total set n = n + 1; insert into rows select '${name}', n from total; commit;"
  done | sqlite3 -bail -cmd '.timeout 100000' db`;
const CREATE = `sqlite3 db 'create table total(n); insert into total values(0); create table rows(who, n)'`;
const CHECK = `sqlite3 db 'pragma integrity_check; select n from total; select who, count(*) from rows group by 1;
  select count(distinct n) from rows'`;

const PACKAGES = { git: 'git', rsync: 'rsync', make: 'make', sqlite3: 'sqlite3' };

await mountSuite(import.meta.filename, PACKAGES, async () => {
  const { url, path } = await startMount(t);
  const SOURCE = openDirectory(t);
  cpSync(`${PROJECT}lib/base`, `${SOURCE}/base`, { recursive: true });
  await script(
    SOURCE,
    `echo 1 >one; ln one same; ln -s one link; mkfifo pipe; truncate -s 8M hole; echo end >>hole; chmod 500 one`,
  );
  let runs = 0;
  const outcomeIn = async (directory, text, env) => {
    const inOwn = `mkdir ${++runs}; cd ${runs}; ${text}`;
    const { status, stdout, stderr } = await script(directory, inOwn, { SOURCE, ...env });
    return { status, stdout, stderr };
  };
  const direct = async (t) => (await agent(t, path))('direct()');

  for (const [name, text] of Object.entries(PROGRAMS)) {
    await t.test(name, async (t) => {
      const local = await outcomeIn(openDirectory(t), text);
      t.match(local, { status: 0, stdout: /[0-9a-f]{64}/ });
      t.strictSame(await outcomeIn(path, text), local, 'on the mount');
      const before = await direct(t);
      t.strictSame(await outcomeIn(path, text, PRELOADED), local, 'with the library');
      const after = await direct(t);
      t.ok(after.reads > before.reads && after.writes > before.writes, 'which did its part');
    });
  }

  await t.test('two sqlite3 writers, on two mounts', async (t) => {
    const [local, other] = [openDirectory(t), (await mount(t, url)).path];
    const cases = [
      [local, local, {}],
      [path, other, {}],
      [path, other, PRELOADED],
    ];
    for (const [first, second, env] of cases) {
      await script(first, `rm -f db; ${CREATE}`);
      const writers = await Promise.all([
        script(first, WRITER('a'), env),
        script(second, WRITER('b')),
      ]);
      t.match(writers, [{ status: 0 }, { status: 0 }]);
      t.equal((await script(second, CHECK, env)).stdout, 'ok\n80\na|40\nb|40\n80\n');
    }
  });

  await t.test('two sqlite3 writers with a write-ahead log, on one mount', async (t) => {
    await script(path, `rm -f db; ${CREATE}; sqlite3 db 'pragma journal_mode = wal'`);
    await Promise.all([script(path, WRITER('a'), PRELOADED), script(path, WRITER('b'))]);
    t.equal((await script(path, CHECK)).stdout, 'ok\n80\na|40\nb|40\n80\n');
  });
});
