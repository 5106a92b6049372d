// The cell's own directories, which hold nothing but the ways to junctions. Their handles are the
// same on every server, so a client can go on with them at any.
import { createHash } from 'node:crypto';
import { constants } from 'node:fs';

import { doNothing } from '../../base/abort.js';
import { type ByteString } from '../../base/byte-string.js';
import { type FileAttributes } from '../../protocol/attributes.js';
import { refusal, Refusal, refuseUnless, Status } from '../../protocol/status.js';
import {
  FILE_SYSTEM_HANDLE_BYTES,
  type FileHandle,
  fileHandle,
  ObjectType,
} from '../../protocol/types.js';
import {
  checkNames,
  FIRST_COOKIE,
  fitting,
  type Found,
  type ListRequest,
  type Page,
  type Place,
  type Store,
} from '../../storage/store.js';
import { type Branch, type Namespace } from '../namespace/namespace.js';

const NO_BRANCH: Branch = { children: new Map() };
const VERIFIER = Buffer.alloc(8);

function digestOf(text: ByteString): ByteString {
  return createHash('sha512').update(text, 'latin1').digest('binary');
}

function readOnly(): never {
  throw new Refusal(Status.ROFS);
}

export class CellDirectory implements Store {
  readonly root: FileHandle;
  private readonly fileSystem: ByteString;
  private index: { namespace: Namespace; places: Map<FileHandle, Place> } | undefined;
  private readonly sorted = new WeakMap<Branch, ByteString[]>();

  constructor(
    id: string,
    private readonly current: () => Namespace,
  ) {
    this.fileSystem = digestOf(id).slice(0, FILE_SYSTEM_HANDLE_BYTES);
    this.root = this.handleOf([]);
  }

  lookUp(directory: FileHandle, names: Place): Found {
    checkNames(names);
    const place = [...this.placeOf(directory), ...names];
    this.branchAt(place);
    const seconds = BigInt(Math.floor(this.current().head.revision / 1000));
    const time = { seconds, nanoseconds: 0 };
    const file = this.handleOf(place);
    const attributes = {
      ...this.entryOf(place),
      ...{ handle: file, mode: 0o555, links: 1, size: 0n, spaceUsed: 0n, owner: '0', group: '0' },
      ...{
        change: BigInt(this.current().head.revision),
        accessTime: time,
        modifyTime: time,
        metadataTime: time,
      },
    };
    return { file, attributes };
  }

  parentOf(directory: FileHandle): FileHandle {
    return this.handleOf(this.placeOf(directory).slice(0, -1));
  }

  list(directory: FileHandle, request: ListRequest): Page {
    const place = this.placeOf(directory);
    const branch = this.branchAt(place);
    const names = this.sorted.get(branch) ?? [...branch.children.keys()].sort();
    this.sorted.set(branch, names);
    const start = request.cookie === 0n ? 0 : Number(request.cookie) - FIRST_COOKIE + 1;
    // A cookie counts entries, and so holds for one revision.
    const verifier = digestOf(String(this.current().head.revision)).slice(0, VERIFIER.length);
    refuseUnless(start === 0 || request.verifier === verifier, Status.STALE);
    const { taken, ended } = fitting(
      names.slice(start).map((name) => ({ name })),
      request,
    );
    const entries = taken.map(({ name }, index) => ({
      name,
      cookie: BigInt(start + index + FIRST_COOKIE),
      attributes: branch.children.get(name)?.junction
        ? this.entryOf([...place, name])
        : this.lookUp(directory, [name]).attributes,
    }));
    return { entries, ended, verifier };
  }

  has(directory: FileHandle, name: ByteString): boolean {
    return this.branchAt(this.placeOf(directory)).children.has(name);
  }

  /** Throws unless the names lead to a directory of the cell itself, or to a name that one lacks. */
  checkWay(directory: FileHandle, names: Place): void {
    const parent = this.branchAt([...this.placeOf(directory), ...names.slice(0, -1)]);
    refuseUnless(!parent.children.get(names.at(-1) ?? '')?.junction, Status.MOVED);
  }

  /** What a listing says of a junction. */
  entryOf(place: Place): FileAttributes {
    const fileId = Buffer.from(digestOf(place.join('/')), 'latin1').readUint32LE() | 1;
    return { type: ObjectType.DIRECTORY, fileId: BigInt(fileId >>> 0) };
  }

  open(directory: FileHandle, names: Place): never {
    this.lookUp(directory, names);
    throw new Refusal(Status.ISDIR);
  }

  placeOf(file: FileHandle): Place {
    if (file === this.root) return [];
    const namespace = this.current();
    if (this.index?.namespace !== namespace) {
      const places = new Map<FileHandle, Place>();
      const visit = ({ children }: Branch, place: Place): void => {
        places.set(this.handleOf(place), place);
        for (const [name, child] of children) if (!child.junction) visit(child, [...place, name]);
      };
      visit(namespace.treeOf(undefined) ?? NO_BRANCH, []);
      this.index = { namespace, places };
    }
    const place = this.index.places.get(file);
    refuseUnless(place !== undefined, Status.STALE);
    return place;
  }

  readLink(): never {
    throw new Refusal(Status.INVAL);
  }

  getExtended(): never {
    throw refusal('ENODATA');
  }

  readonly access = (): number => constants.R_OK | constants.X_OK;
  readonly listExtended = (): ByteString[] => [];
  readonly describeFileSystem = (): object => ({});
  readonly commit = (): Buffer => VERIFIER;
  readonly verifierOf = (): Buffer => VERIFIER;
  readonly advise = doNothing;
  readonly close = doNothing;
  readonly create = readOnly;
  readonly remove = readOnly;
  readonly rename = readOnly;
  readonly link = readOnly;
  readonly setAttributes = readOnly;
  readonly setExtended = readOnly;

  private branchAt(place: Place): Branch {
    let branch = this.current().treeOf(undefined) ?? NO_BRANCH;
    for (let depth = 0; ; depth++) {
      refuseUnless(!branch.junction, Status.MOVED);
      if (depth === place.length) return branch;
      const next = branch.children.get(place[depth] as ByteString);
      refuseUnless(next !== undefined, Status.NOENT);
      branch = next;
    }
  }

  private handleOf(place: Place): FileHandle {
    return (this.fileSystem + digestOf(place.join('/'))).slice(0, fileHandle.size);
  }
}
