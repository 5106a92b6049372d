// An ext4 file system on a loop device, whose power a test can cut. Use it in a mount namespace.
//
// The image has only what the file system has sent to its device; all else is in the page cache of
// the mount. So a copy of the image is what a power cut would leave, provided that the device is
// not written meanwhile. The device's own cache is not modelled: ext4 flushes that with every sync.
import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, rmSync, statSync } from 'node:fs';

import { plainEnvironment, temporaryDirectory } from '../support/fixtures.js';

// No timer commits the journal, and ext4 does not sync on behalf of programs that forget to.
const OPTIONS = 'loop,commit=3600,noauto_da_alloc,noinit_itable,noatime';

function shell(command, ...args) {
  const env = plainEnvironment({ PATH: `${process.env.PATH}:/usr/sbin:/sbin` });
  execFileSync(command, args, { env, stdio: ['ignore', 'ignore', 'inherit'] });
}

export class Disk {
  #work;
  #copies = 0;

  constructor(t, { mebibytes = 64 } = {}) {
    this.#work = temporaryDirectory(t);
    this.path = `${this.#work}/mount`;
    shell('mount', '-t', 'tmpfs', 'images', this.#work);
    // Loop devices that mount has set up detach themselves.
    t.teardown(() => shell('umount', '--recursive', '--lazy', this.#work));
    for (const name of ['mount', 'copy']) mkdirSync(`${this.#work}/${name}`);
    shell('mkfs.ext4', '-q', '-b', '4096', '-T', 'default', this.#image, `${mebibytes}M`);
    shell('mount', '-o', OPTIONS, this.#image, this.path);
  }

  sync() {
    shell('sync', '--file-system', this.path);
  }

  /** Gives `look` the directory that a power cut would leave now. The disk itself goes on. */
  async preview(look) {
    const [image, path] = [`${this.#work}/preview`, `${this.#work}/copy`];
    this.#mountCopy(image, path);
    try {
      return await look(path);
    } finally {
      shell('umount', path);
      rmSync(image);
    }
  }

  /** Nothing may be open. The file system comes back at the same path, on another device. */
  cutPower() {
    const [old, path] = [this.#image, `${this.#work}/copy`];
    this.#mountCopy(`${this.#work}/image${this.#copies + 1}`, path);
    this.#copies++;
    shell('umount', this.path);
    shell('mount', '--move', path, this.path);
    rmSync(old);
  }

  get #image() {
    return `${this.#work}/image${this.#copies}`;
  }

  #mountCopy(image, path) {
    for (let isTorn = true; isTorn;) {
      const before = this.#activity();
      shell('cp', '--sparse=always', this.#image, image);
      const after = this.#activity();
      isTorn = before.inFlight + after.inFlight > 0 || before.writes !== after.writes;
    }
    shell('mount', '-o', OPTIONS, image, path);
  }

  #activity() {
    const { dev } = statSync(this.path);
    const device = `${(dev >> 8) & 0xfff}:${(dev & 0xff) | ((dev >> 12) & 0xfff00)}`;
    const figures = readFileSync(`/sys/dev/block/${device}/stat`, 'latin1').trim().split(/ +/);
    return { writes: figures[4], inFlight: Number(figures[8]) };
  }
}
