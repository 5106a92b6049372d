// Well-formed values for any layout. A layout asks for its fields by name, and each name has a maker.
import { fileAttributes, fileSystemAttributes } from '../../dist/protocol/attributes.js';

/** server.test.js makes the first few. */
const NAMES = [
  'file',
  'file',
  'directory',
  'way-out',
  'link-out',
  'fifo',
  'new',
  'other',
  'user.a',
];
const ODD_NAMES = ['..', '.', '', '../secret', 'way-out/secret', 'secret', 'a\0b', 'n'.repeat(256)];

const each = (names, value) => Object.fromEntries(names.split(' ').map((name) => [name, value]));

export class Samples {
  /** What replies have given, for later requests to use. */
  known = { opens: [], file: [], sessionId: [], token: [], cellId: [] };

  constructor(random) {
    this.random = random;
    this.makers = this.#makers();
  }

  /** For a section by its name, such as 'OPEN.result'. */
  valueFor(section) {
    const { random } = this;
    const open = random.oneIn(8) ? undefined : random.pick(this.known.opens);
    const data = random.bytes(random.pick([0, 1, 100]));
    const given = { stateId: open?.stateId };
    if (
      /^(READ_|WRITE_|APPEND_|LOCK|CLOSE|OPEN_|SETATTR|FIND|COMMIT|CACHE|GRANT|ALLOC)/.test(section)
    )
      given.file = open?.file;
    if (/^(READ_INLINE.result|PROBE_PATH|(WRITE|APPEND)_INLINE.arguments)/.test(section))
      Object.assign(given, { data, length: data.length, padded: false });
    if (section === 'RENAME.result') Object.assign(given, each('source target', this.#any()));
    if (/^OPEN.*arguments/.test(section)) given.deny = random.oneIn(4) ? random.below(4) : 0;
    if (section === 'COMMIT.arguments') given.position = BigInt(random.below(100));
    if (section === 'GET_FSATTR.result') given.attributes = this.#fileSystemAttributes();
    if (section === 'SERVER_AUTH.result') given.id = 'host';
    if (section.startsWith('FOLLOW_HANDLE')) given.version = this.#any();
    if (section.startsWith('FIND_FILESET')) given.id = this.makers.cellId();
    if (section.includes('FENCING')) given.object = 1 + random.below(2);
    if (section.startsWith('RELEASE_CRED')) given.handle = '\x01\0\0\0';
    if (section.startsWith('LIST_LOCKS')) given.locks = random.few(() => this.#any({ path: 'a' }));
    if (/^LOCK.?\.arguments/.test(section) && random.oneIn(8)) given.type = 1000 + random.below(3);
    if (section.startsWith('LOCK.')) given.options = random.pick([0, 0, 2, 4, 6, 10]);
    return this.#any(given);
  }

  attributes() {
    const names = 'mode size setAccessTime setModifyTime owner group';
    const rare = `type links change fileId accessTime device handle acl mimeType hidden`;
    const { random } = this;
    const from = (random.oneIn(3) ? `${names} ${rare}` : names).split(' ');
    const any = this.#any({
      mode: random.pick([0o777, 0o777, 0o4755, 0o600]),
      size: BigInt(random.below(10000)),
      ...each('owner group', random.pick(['65534', '0', 'nobody'])),
      ...each('setAccessTime setModifyTime', this.#any({ how: 1 + random.below(2) })),
    });
    const chosen = random.few(() => random.pick(from));
    return fileAttributes.blockOf(Object.fromEntries(chosen.map((name) => [name, any[name]])));
  }

  #fileSystemAttributes() {
    const locations = () => this.#any({ root: ['root'] });
    const failoverLocations = this.random.few(locations);
    return fileSystemAttributes.blockOf({ hasLinks: true, bytesFree: 1n, failoverLocations });
  }

  /** An object that has every field. One without a maker is a small number. */
  #any(given = {}) {
    return new Proxy(given, {
      get: (_, name) => (given[name] ??= this.makers[name]?.() ?? this.random.below(4)),
    });
  }

  #makers() {
    const { random, known } = this;
    const any = (given) => this.#any(given);
    const bytes = (size) => random.bytes(size).toString('latin1');
    const name = () => random.pick(random.oneIn(6) ? ODD_NAMES : NAMES);
    const arm = (types, given) => () => any({ type: random.pick(types.split(' ')), ...given?.() });
    const small = () => random.pick([0, 1, 100, 4096]);
    const buffer = () => ({ address: 4096, length: random.pick([4096, 4096, 100]), key: 1 });
    const request = () =>
      any({
        ...random.pick(known.opens),
        operation: 1 + random.below(2),
        ranges: [any({ length: 4096 })],
        buffers: random.oneIn(4) ? undefined : [{ ...buffer(), length: 4096 }],
      });
    const device = () => ({ major: 1n, minor: 3n });
    const file = () => random.pick(known.file) ?? bytes(64);
    return {
      ...each('file source handle root', file),
      ...each('cell cellId', () => random.pick(known.cellId) ?? bytes(36)),
      server: () => random.pick(['', '', 'server']),
      crossings: () => random.few(() => any({ id: bytes(36) })),
      sessionId: () => random.pick(known.sessionId) ?? bytes(8),
      token: () => random.pick(known.token) ?? bytes(16),
      ...each('stateId pass clientId clientVerifier analyzer', () => bytes(8)),
      verifier: () => (random.oneIn(4) ? bytes(8) : '\0'.repeat(8)),
      ...each('proof socketId', () => bytes(16)),
      ...each('name oldName target who mimeType password oid rdmaProblem cellName', name),
      ...each('owner fenceId clientName', () => random.pick(['one', 'two'])),
      ...each('ids allow deny messages', () => random.few(() => random.pick(['one', 'two']))),
      path: () => [name(), ...(random.oneIn(4) ? random.few(name) : [])],
      ...each('id before after changed limit shareKey change fileId', () =>
        BigInt(random.below(4)),
      ),
      cookie: () => BigInt(random.oneIn(4) ? random.below(5) : 0),
      wanted: () => BigInt(random.below(2 ** 25)),
      seconds: () => BigInt(random.below(2 ** 32)),
      ...each('position length', small),
      ...each('maxBytes nameBytes', () => random.pick([100, 4000])),
      ...each('maxRequestBytes maxResponseBytes', () => random.pick([0, 4096, 8192])),
      ...each('checksums denyDelete hint inlineWriteHeaderBytes', () => Number(random.oneIn(8))),
      shareKeyType: () => random.pick([0, 0, 3]),
      access: () => 1 + random.below(3),
      ...each('time accessTime changeInfo', () => any()),
      device,
      buffer,
      buffers: () => random.few(buffer),
      requests: () => random.few(request),
      ...each('completions entries acl locations', () => random.few(() => any())),
      groups: () => random.few(small),
      ...each('stateIds formerVerifiers', () => random.few(() => bytes(8))),
      attributes: () => this.attributes(),
      auth: arm('none text gss default custom', () => ({ id: name() })),
      credentials: arm('name id gss default'),
      mechanisms: () => random.few(arm('none text gss default custom')),
      claim: arm(
        'path path path path previous currentDelegation previousDelegation unlinked handle',
        () => ({
          delegation: 0,
        }),
      ),
      creation: arm('none create'),
      how: arm('unchecked guarded exclusive'),
      delegation: arm('none read write'),
      object: arm('directory symlink fifo socket characterDevice regular', device),
    };
  }
}
