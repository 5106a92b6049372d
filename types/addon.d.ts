// The native addon (csrc/addon/addon.cc). Only lib/transport uses it. A function that fails
// throws an Error with a negative `errno`.

export interface KerberosStep {
  token: Buffer;
  isComplete: boolean;
  /** For one who accepts: who the peer is, and which of this host's users that makes it, or ''. */
  principal: string;
  user: string;
}

/** What this thread has done so far. */
export interface Counts {
  /** Reads that were a copy from a mapping of the file. */
  mappedReads: number;
  /** File data that was copied into staging memory, to be sent from there. */
  bytesStaged: number;
  /** Sends, RDMA writes and RDMA reads that were posted to a device. */
  workRequests: number;
  /** Receives that were. */
  receives: number;
  /** What was taken from a device's completion queue. */
  completions: number;
  /** Memory regions that were registered with a device. */
  registrations: number;
}

/** For csrc/transport/references.h. Each gives undefined if the connection has closed. */
export interface References {
  /** Sends the descriptor of `file`. False if that cannot be done now. */
  offerView(connection: number, key: number, file: number): boolean | undefined;
  setToken(connection: number, key: number, token: number): void;
  /** Gives a file number, if the descriptor has come. */
  takeView(connection: number, key: number): number | undefined;
  /** Closes the descriptors that were never taken, of views that have ended. Poll afterwards. */
  dropAbandonedViews(connection: number): void;
  /** Gives how many bytes it has read, if the token stands and they are cached. */
  readView(
    connection: number,
    key: number,
    token: number,
    file: number,
    position: number,
    into: Uint8Array,
    offset: number,
    length: number,
  ): number | undefined;
  /** Registers a copy of cached data, until `deregister`. It is short at the end of the file. */
  lendCopy(
    connection: number,
    file: number,
    position: number,
    length: number,
  ): { address: number; length: number; key: number } | undefined;
  /** Whether the file still has what was lent under `key`. */
  copyHolds(connection: number, file: number, position: number, key: number): boolean | undefined;
}

/** For csrc/fuse/session.h. Those with a `tag` report under it when they are done. */
export interface Fuse {
  /** Gives the id under which the kernel's requests arrive. */
  mount(
    path: Uint8Array,
    options: string,
    maxWriteBytes: number,
    checksAccessLists: boolean,
  ): number;
  answerKernel(
    mount: number,
    request: number,
    kind: number,
    value: number,
    bytes?: Uint8Array,
    length?: number,
  ): number;
  dropAttributes(mount: number, node: number): void;
  dropPages(mount: number, node: number, tag: number): void;
  dropNames(mount: number, directories: number[], names: Uint8Array[], tag: number): void;
  /** A lazy umount(2). */
  detachMount(path: Uint8Array, tag: number): void;
  endMount(mount: number): void;
}

export interface Addon extends References, Fuse {
  readonly builtWithVerbs: boolean;

  /** Starts this thread's engine. `wake` is called when it should be polled after a sleep. */
  start(wake: () => void): { commands: ArrayBuffer; completions: ArrayBuffer };
  /** Starts the first `commandBytes` of the commands. */
  submit(commandBytes: number): void;
  /**
   * As `submit`, then looks for completions. Returns their length in bytes; 0 if the engine has
   * gone to sleep; -1 if it is busy and has nothing to report yet.
   */
  poll(commandBytes: number, maySpin: boolean): number;
  /** As `poll`, but reports only what the commands lead to at once, and never sleeps. */
  glance(commandBytes: number): number;
  /** Whether the process waits for `wake` instead of ending. */
  setKeepsAlive(keepsAlive: boolean): void;

  listen(transport: number, address: string, port: number): [listener: number, port: number];
  stopListening(listener: number): void;
  connect(
    transport: number,
    address: string,
    port: number,
    isForReferences?: boolean,
    typeOfService?: number,
  ): number;
  /** A connection with the framing of tcp, whose bytes the caller carries from and to a socket. */
  tunnel(accepts: boolean): [connection: number, descriptor: number];
  /** On shm, a peer that registers more than this is cut off. */
  limitPeerMemory(connection: number, bytes: number): void;
  disconnect(connection: number): void;
  /** Returns the depth that there was memory for, or 0 if the connection has closed. */
  setReceiveDepth(connection: number, depth: number): number;

  /** Memory of different heaps is never shared through the same descriptor. */
  allocate(heap: number, bytes: number): [buffer: ArrayBuffer, memory: number];
  closeHeap(heap: number): void;
  /** Makes the memory of a SharedArrayBuffer known, and keeps it alive until `release`. */
  adopt(view: Uint8Array): number;
  /** Undefined if the connection has closed, or its provider cannot reach such memory. */
  register(connection: number, memory: number): [key: number, address: number] | undefined;
  deregister(connection: number, key: number): void;
  /** Cuts off a peer that has the memory mapped. */
  revoke(memory: number): void;
  /** Detaches `buffer` and frees its pages. No request may be using them. */
  discard(memory: number, buffer: ArrayBuffer): void;
  /** Forgets the number. No request may be using the memory. */
  release(memory: number): void;

  checksum(data: Uint8Array): number;
  count(): Counts;

  /** Makes a budget for memory files, or with 0 forgets it. */
  limitBudget(budget: number, limitBytes: number): void;
  /** Returns how many bytes are left; or -1, and takes nothing. A negative charge gives back. */
  chargeBudget(budget: number, bytes: number): number;
  /** Returns a file number, for transfers and for closing. */
  createMemoryFile(budget: number): number;
  describeMemoryFile(file: number): [size: number, usedBytes: number];
  resizeMemoryFile(file: number, size: number): void;
  /** The first stretch at or after `position` that is not a hole. Empty if there is none. */
  findDataInMemory(file: number, position: number): [start: number, end: number];
  /** The same for a descriptor of `node:fs`. It may wait for the disk. */
  findDataOnDisk(descriptor: number, position: number): [start: number, end: number];
  /** For a file whose closing cannot fail in a way that matters. Poll afterwards. */
  closeFile(file: number): void;
  /** Takes flock(2)'s exclusive lock on a descriptor of `node:fs`. False if another has it. */
  tryLock(descriptor: number): boolean;

  /**
   * Runs a command with our standard streams and `descriptors`, and returns its pid. Variables are `NAME=value`. The
   * command starts only once `prepare` has returned.
   */
  startProcess(
    words: string[],
    variables: string[],
    descriptors: number[],
    prepare: (pid: number) => void,
  ): number;
  /** Undefined while it runs, and then once its status as a shell would give it. */
  reapProcess(pid: number): number | undefined;

  /** The user id, the main group and all groups of one of the system's users; or an empty array. */
  findUser(nameOrId: string | number): Promise<number[]>;
  /** Who owns the other end of a TCP connection, if that is on this host. */
  userOfPeer(address: string, port: number, peer: string, peerPort: number): number | undefined;
  /**
   * csrc/identity/kerberos.h has the arguments. Call the result with each token of the peer, one
   * at a time, or with none just to find the keys.
   */
  beginKerberos(
    accepts: boolean,
    service: string,
    keytab: string,
    cache: string,
  ): (token?: Uint8Array) => Promise<KerberosStep>;
}
