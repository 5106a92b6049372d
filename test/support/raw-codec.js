// The raw peer's encoding (draft section 6.1.1). It shares no code with lib/, and takes every
// offset from a description such as 'file:fh@0 path:path@64' instead of working it out.

export const roundUp = (number, step = 8) => Math.ceil(number / step) * step;

export const padded = (bytes) => Buffer.concat([bytes], roundUp(bytes.length));

function integer(size, name, fromWire = (value) => value) {
  const toWire = size === 8 ? BigInt : Number;
  const method = (little) => name + (size === 1 ? '' : little ? 'LE' : 'BE');
  return {
    size,
    decode: (bytes, little) => fromWire(bytes[`read${method(little)}`](0)),
    encode(value, little) {
      const bytes = Buffer.alloc(size);
      bytes[`write${method(little)}`](toWire(value));
      return bytes;
    },
  };
}

function opaque(size) {
  return {
    size,
    decode: (bytes) => bytes.subarray(0, size),
    encode: (value) => Buffer.concat([Buffer.from(value)], size),
  };
}

/**
 * Fields at stated offsets, followed by the heap of those that are references. A field that is
 * left out is zero. A number given for a reference is sent as the offset, whatever it points at.
 * One such as 'user:string@4?1' is in an arm of a union, and is read only if the field `auth` is 1.
 */
export function layout(description, leastSize = 0) {
  const fields = [...description.matchAll(/(\w+):(\w+)@(\d+)(?:\?(\d+))?/g)].map(
    ([, name, type, at, arm]) => ({
      name,
      type: TYPES[type] ?? opaque(Number(type.slice(1)) / 8),
      at: Number(at),
      arm: arm && Number(arm),
    }),
  );
  const size = Math.max(leastSize, ...fields.map(({ type, at }) => at + (type.size ?? 4)));
  return {
    size,
    decode(bytes, little) {
      if (bytes.length < size) throw new Error(`${bytes.length} bytes cannot hold ${description}`);
      const valueOf = ({ type, at }) => {
        if (type.size !== undefined) return type.decode(bytes.subarray(at), little);
        const offset = TYPES.u32.decode(bytes.subarray(at), little);
        if (offset % 8 !== 0) throw new Error(`a heap value starts at ${offset}`);
        return offset === 0 ? undefined : type.decode(bytes.subarray(offset), little);
      };
      const tag = fields.find(({ name }) => name === 'auth');
      const present = fields.filter(({ arm }) => arm === undefined || arm === valueOf(tag));
      return Object.fromEntries(present.map((field) => [field.name, valueOf(field)]));
    },
    encode(values, little) {
      let bytes = Buffer.alloc(size);
      for (const { name, type, at } of fields) {
        const value = values[name];
        if (value === undefined) continue;
        if (type === TYPES.rest) {
          bytes = Buffer.concat([bytes, Buffer.from(value)]);
        } else if (type.size !== undefined || typeof value === 'number') {
          (type.size ? type : TYPES.u32).encode(value, little).copy(bytes, at);
        } else {
          TYPES.u32.encode(roundUp(bytes.length), little).copy(bytes, at);
          bytes = Buffer.concat([padded(bytes), type.encode(value, little)]);
        }
      }
      return bytes;
    },
  };
}

/** By name. One without a size lives in the heap. `oN`, for N opaque bits, needs no entry. */
export const TYPES = {
  u8: integer(1, 'UInt8'),
  u16: integer(2, 'UInt16'),
  u32: integer(4, 'UInt32'),
  u64: integer(8, 'BigUInt64', Number),
  big: integer(8, 'BigUInt64'),
  i64: integer(8, 'BigInt64'),
  fh: opaque(64),
  fshandle: opaque(16),
  stateId: opaque(8),
  sum: opaque(4),
  /** Inline data: all that follows. */
  rest: { size: 0, decode: (bytes) => bytes },
  /** One character for each byte. */
  string: {
    decode: (bytes, little) => bytes.toString('latin1', 4, 4 + TYPES.u32.decode(bytes, little)),
    encode: (text, little) =>
      Buffer.concat([TYPES.u32.encode(text.length, little), Buffer.from(text, 'latin1')]),
  },
  path: {
    decode(bytes, little) {
      let at = 8;
      return Array.from({ length: TYPES.u32.decode(bytes, little) }, () => {
        const name = TYPES.string.decode(bytes.subarray(at), little);
        at += roundUp(4 + name.length);
        return name;
      });
    },
    encode(names, little) {
      const strings = names.map((name) => TYPES.string.encode(name, little));
      return Buffer.concat([TYPES.u32.encode(names.length, little), ...strings].map(padded));
    },
  },
};

/** A counted array whose first element is at `start`. It is the scope of their references. */
export function arrayOf(description, elementSize, start = 8) {
  const shifted = (index) =>
    description.replace(/(\w+)(:\w+@)(\d+)/g, (_, name, type, at) => {
      return `${name}_${index}${type}${start + index * elementSize + Number(at)}`;
    });
  const whole = (length) =>
    layout(
      ['count:u32@0', ...Array.from({ length }, (_, index) => shifted(index))].join(' '),
      start + length * elementSize,
    );
  return {
    decode(bytes, little) {
      const elements = Array.from({ length: TYPES.u32.decode(bytes, little) }, () => ({}));
      for (const [key, value] of Object.entries(whole(elements.length).decode(bytes, little))) {
        const [name, index] = key.split('_');
        if (index) elements[index][name] = value;
      }
      return elements;
    },
    encode(elements, little) {
      const entries = elements.flatMap((element, index) =>
        Object.entries(element).map(([name, value]) => [`${name}_${index}`, value]),
      );
      const values = { count: elements.length, ...Object.fromEntries(entries) };
      return whole(elements.length).encode(values, little);
    },
  };
}

/** A counted array of one plain type, whose first element is at `start`. */
function listOf(type, start) {
  const step = TYPES[type].size ?? 4;
  const whole = (length) =>
    layout(Array.from({ length }, (_, n) => `${n}:${type}@${start + n * step}`).join(' '), start);
  return {
    decode: (bytes, little) =>
      Object.values(whole(TYPES.u32.decode(bytes, little)).decode(bytes, little)),
    encode(values, little) {
      const bytes = whole(values.length).encode(values, little);
      TYPES.u32.encode(values.length, little).copy(bytes);
      return bytes;
    },
  };
}

TYPES.strings = listOf('string', 4);
TYPES.numbers = listOf('u32', 4);
TYPES.stateIds = listOf('stateId', 8);

const DIRECT_BUFFER = 'address:u64@0 length:u32@8 key:u32@12';
TYPES.dob = layout(DIRECT_BUFFER);
TYPES.dobs = arrayOf(DIRECT_BUFFER, 16);
TYPES.time = layout('seconds:i64@0 nanoseconds:u32@8', 16);
TYPES.settime = layout('time:time@0 how:u32@16', 24);
TYPES.spec = layout('major:u64@0 minor:u64@8');
TYPES.cinfo = layout('before:big@0 after:big@8 atomic:u32@16', 24);

/**
 * A block of attributes, which are listed in number order from 1. Its value has the two bitmaps
 * beside the attributes, by name. Both default to the attributes that are given.
 */
function attributeBlock(list) {
  const all = list.match(/\S+/g).map((entry, index) => {
    const [name, type] = entry.split(':');
    return { name, type, bit: 1n << BigInt(index) };
  });
  const bitmap = (...names) =>
    all.reduce((bits, { name, bit }) => (names.includes(name) ? bits | bit : bits), 0n);
  const layoutOf = (included) => {
    let end = 16;
    const fields = all
      .filter(({ bit }) => included & bit)
      .map(({ name, type }) => {
        const size = TYPES[type].size ?? 4;
        const at = roundUp(end, Math.min(size, 8));
        end = at + size;
        return `${name}:${type}@${at}`;
      });
    return layout(`included:big@0 valid:big@8 ${fields.join(' ')}`);
  };
  return {
    bitmap,
    decode: (bytes, little) => layoutOf(TYPES.big.decode(bytes, little)).decode(bytes, little),
    encode(values, little) {
      const given = bitmap(...Object.keys(values));
      const { included = given } = values;
      return layoutOf(included).encode({ valid: given & included, ...values, included }, little);
    },
  };
}

// The ACL and the failover locations show as their bare offsets.
TYPES.attributes = attributeBlock(`
  hasNamedAttributes:u8 archive:u8 hidden:u8 system:u8 type:u32 mode:u32 links:u32 change:big
  size:u64 fileId:big spaceUsed:u64 accessTime:time setAccessTime:settime backupTime:time
  createTime:time timeGranularity:time metadataTime:time modifyTime:time setModifyTime:settime
  device:spec handle:fh acl:u32 mimeType:string owner:string group:string`);
TYPES.fsattributes = attributeBlock(`
  hasLinks:u8 hasSymlinks:u8 canSetTime:u8 caseInsensitive:u8 casePreserving:u8 chownRestricted:u8
  homogeneous:u8 refusesLongNames:u8 uniqueHandles:u8 leaseSeconds:u32 readError:u32 aclSupport:u32
  maxLinks:u32 maxNameBytes:u32 supportedFileAttributes:big supportedFileSystemAttributes:big
  filesAvailable:u64 filesFree:u64 filesTotal:u64 maxFileBytes:u64 maxReadBytes:u64
  maxWriteBytes:u64 hardQuota:u64 softQuota:u64 usedQuota:u64 bytesAvailable:u64 bytesFree:u64
  bytesTotal:u64 handle:fshandle failoverLocations:u32 unused:u32 maxAppendBytes:u64
  preferredIoBytes:u64 handleExpiry:u32`);
export const bitmapOf = TYPES.attributes.bitmap;

TYPES.entries = arrayOf('cookie:big@0 attributes:attributes@8 name:string@12', 16);
TYPES.chunks = arrayOf('position:u64@0 length:u32@8 hint:u32@12', 16);
TYPES.requests = arrayOf(
  `file:fh@0 id:u64@64 stateId:o64@72 operation:u32@80 ranges:chunks@84 buffers:dobs@88
   checksum:sum@92`,
  96,
);
TYPES.completions = arrayOf(
  'id:u64@0 status:u32@8 length:u32@12 checksum:sum@16 verifier:o32@20',
  24,
);

TYPES.mechanisms = arrayOf('type:u32@0 oid:string@4 quality:u32@8 service:u32@12', 16, 4);

TYPES.locks = arrayOf(
  `position:u64@0 length:big@8 type:u32@16 options:u32@20 state:u32@24 clientName:string@28
   path:string@32`,
  40,
);

/** The four bytes of a checksum (section 3.2.5), from weighted sums in the given byte order. */
export function fletcher(data, little) {
  const even = Buffer.concat([data], roundUp(data.length, 2));
  const words = even.length / 2;
  let first = 0x0101;
  let second = 0x0101 * words;
  for (let index = 0; index < words; index++) {
    const word = little ? even.readUInt16LE(2 * index) : even.readUInt16BE(2 * index);
    first += word;
    second = (second + word * (words - index)) % 65535;
  }
  // In ones' complement, a sum that has left zero shows a multiple of 65535 as 65535.
  const sums = [words === 0 ? 0 : second || 65535, first % 65535 || 65535];
  return Buffer.concat(sums.map((sum) => TYPES.u16.encode(sum, little)));
}
