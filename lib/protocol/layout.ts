// The draft's data definition language (section 6.1.1). A layout is described once, and gives its
// offsets, encoder, decoder and TypeScript type.
import { type ByteString } from '../base/byte-string.js';
import {
  alignUp,
  getUint64,
  MalformedMessage,
  type Reader,
  setUint64,
  type Writer,
} from './wire.js';

/** Something of fixed size. `scope` is where references inside it count from. */
export interface Field<T> {
  readonly size: number;
  readonly alignment: number;
  read(reader: Reader, at: number, scope: number): T;
  write(writer: Writer, at: number, scope: number, value: T): void;
}

/** Something of variable size, which lives in the heap and starts at a multiple of 8. */
export interface HeapValue<T> {
  read(reader: Reader, at: number): T;
  /** Appends the value, and returns where. */
  write(writer: Writer, value: T): number;
}

export type ValueOf<F> = F extends Field<infer T> ? T : never;

type Fields = Record<string, Field<unknown>>;
type Values<F extends Fields> = { [Name in keyof F]: ValueOf<F[Name]> };

export interface Struct<F extends Fields> extends Field<Values<F>> {
  readonly offsets: { readonly [Name in keyof F]: number };
  /** For scripts/layouts.js, which writes the same structs in C++. */
  readonly fields: F;
}

function scalar<T>(
  size: number,
  get: (view: DataView, at: number, littleEndian: boolean) => T,
  set: (view: DataView, at: number, value: T, littleEndian: boolean) => void,
): Field<T> {
  return {
    size,
    alignment: size,
    read: (reader, at) => get(reader.view, reader.need(at, size), reader.littleEndian),
    write: (writer, at, _scope, value) => {
      set(writer.view, at, value, writer.littleEndian);
    },
  };
}

export function converted<Wire, T>(
  field: Field<Wire>,
  fromWire: (value: Wire) => T,
  toWire: (value: T) => Wire,
): Field<T> {
  return {
    size: field.size,
    alignment: field.alignment,
    read: (reader, at, scope) => fromWire(field.read(reader, at, scope)),
    write: (writer, at, scope, value) => {
      field.write(writer, at, scope, toWire(value));
    },
  };
}

/* eslint-disable @typescript-eslint/no-confusing-void-expression -- one line for each setter */
const u8 = scalar<number>(
  1,
  (view, at) => view.getUint8(at),
  (view, at, value) => view.setUint8(at, value),
);
export const u16 = scalar<number>(
  2,
  (view, at, little) => view.getUint16(at, little),
  (view, at, value, little) => view.setUint16(at, value, little),
);
export const u32 = scalar<number>(
  4,
  (view, at, little) => view.getUint32(at, little),
  (view, at, value, little) => view.setUint32(at, value, little),
);
export const u64 = scalar<bigint>(
  8,
  (view, at, little) => view.getBigUint64(at, little),
  (view, at, value, little) => view.setBigUint64(at, value, little),
);
export const i64 = scalar<bigint>(
  8,
  (view, at, little) => view.getBigInt64(at, little),
  (view, at, value, little) => view.setBigInt64(at, value, little),
);
/** A checksum as checksum.ts gives it. Its bytes are the same in both byte orders. */
export const checksum = scalar<number>(
  4,
  (view, at) => view.getUint32(at, true),
  (view, at, value) => view.setUint32(at, value, true),
);
/* eslint-enable @typescript-eslint/no-confusing-void-expression */

/** A u64 that must fit in a number: an offset or an address. */
export const safeU64 = scalar<number>(
  8,
  (view, at, littleEndian) => {
    const value = getUint64(view, at, littleEndian);
    if (value > Number.MAX_SAFE_INTEGER) throw new MalformedMessage('a number exceeds 2^53 - 1');
    return value;
  },
  setUint64,
);

export const bool8 = converted(u8, Boolean, Number);
export const bool32 = converted(u32, Boolean, Number);

/** Bytes that are never swapped. */
export function opaque(size: number): Field<ByteString> {
  return {
    size,
    alignment: Math.min(size, 8),
    read: (reader, at) => reader.bytes.toString('latin1', reader.need(at, size), at + size),
    write: (writer, at, _scope, value) => {
      writer.bytes.write(value, at, size, 'latin1');
    },
  };
}

/** Fields at their natural alignment, padded at the end as a C compiler would. */
export function struct<F extends Fields>(fields: F): Struct<F> {
  let end = 0;
  const members = Object.entries(fields).map(([name, field]) => {
    const offset = alignUp(end, field.alignment);
    end = offset + field.size;
    return { name, field, offset };
  });
  const alignment = Math.max(1, ...members.map(({ field }) => field.alignment));
  return {
    size: alignUp(end, alignment),
    alignment,
    fields,
    offsets: Object.fromEntries(
      members.map(({ name, offset }) => [name, offset]),
    ) as Struct<F>['offsets'],
    read(reader, at, scope) {
      const value: Record<string, unknown> = {};
      for (const { name, field, offset } of members) {
        value[name] = field.read(reader, at + offset, scope);
      }
      return value as Values<F>;
    },
    write(writer, at, scope, value) {
      for (const { name, field, offset } of members) {
        field.write(writer, at + offset, scope, value[name]);
      }
    },
  };
}

export const nothing = struct({});

/** A fixed section with inline data right behind it, as much as its `length` says. */
export function withData<T extends { length: number }, Offsets>(
  section: Field<T> & { offsets: Offsets },
): Field<T & { data: Buffer }> & { offsets: Offsets } {
  return {
    ...section,
    read(reader, at, scope) {
      const value = section.read(reader, at, scope);
      const start = reader.need(at + section.size, value.length);
      const data = Buffer.allocUnsafeSlow(value.length);
      reader.bytes.copy(data, 0, start, start + value.length);
      return Object.assign(value, { data });
    },
    write(writer, at, scope, value) {
      section.write(writer, at, scope, value);
      writer.bytes.set(value.data, writer.allocate(value.data.length, 1));
    },
  };
}

/** A result that only some statuses have. */
export function optional<T, Offsets>(
  section: Field<T> & { offsets: Offsets },
): Field<T | undefined> & { offsets: Offsets } {
  return {
    ...section,
    read: (reader, at, scope) => (at === reader.end ? undefined : section.read(reader, at, scope)),
  };
}

type Arms = Record<string, readonly [tag: number, body: Field<object>]>;
type Choice<A extends Arms> = { [Name in keyof A]: { type: Name } & ValueOf<A[Name][1]> }[keyof A];

/**
 * A u32 tag, then a union as large as its largest arm. The value's `type` names the arm. Where the
 * two are not aligned as one unit, give the tag's own `alignment`.
 */
export function union<const A extends Arms>(
  arms: A,
  alignment = Math.max(4, ...Object.values(arms).map(([, body]) => body.alignment)),
): Field<Choice<A>> & { bodyOffset: number } {
  const all = Object.entries(arms).map(([type, [tag, body]]) => ({ type, tag, body }));
  return {
    size: alignUp(alignment + Math.max(...all.map(({ body }) => body.size)), alignment),
    alignment,
    bodyOffset: alignment,
    read(reader, at, scope) {
      const tag = u32.read(reader, at, scope);
      const arm = all.find((candidate) => candidate.tag === tag);
      if (!arm) throw new MalformedMessage(`a union has no arm ${tag}`);
      return { type: arm.type, ...arm.body.read(reader, at + alignment, scope) } as Choice<A>;
    },
    write(writer, at, scope, value) {
      const [tag, body] = arms[value.type] as Arms[string];
      u32.write(writer, at, scope, tag);
      body.write(writer, at + alignment, scope, value);
    },
  };
}

/** The offset of a heap value, counted from the innermost scope (section 6.1.1.3.2). */
export function ref<T>(target: HeapValue<T>): Field<T> {
  return {
    size: 4,
    alignment: 4,
    read: (reader, at, scope) => target.read(reader, scope + u32.read(reader, at, scope)),
    write: (writer, at, scope, value) => {
      u32.write(writer, at, scope, target.write(writer, value) - scope);
    },
  };
}

export function countedArray<T>(element: Field<T>): HeapValue<T[]> {
  const first = Math.max(4, element.alignment);
  return {
    read(reader, at) {
      const length = u32.read(reader, at, at);
      if (length > 0) reader.need(at + first, length * element.size);
      reader.noteHeapValue(at, length * element.size);
      return Array.from({ length }, (_, index) =>
        element.read(reader, at + first + index * element.size, at),
      );
    },
    write(writer, values) {
      const at = writer.allocate(first + values.length * element.size, 8);
      u32.write(writer, at, at, values.length);
      values.forEach((value, index) => {
        element.write(writer, at + first + index * element.size, at, value);
      });
      return at;
    },
  };
}

/** A counted array of bytes. */
/** A reference to an array, which is 0 if the array is empty. So it can take the place of a pad. */
export function optionalArray<T>(element: Field<T>): Field<T[]> {
  const array = ref(countedArray(element));
  return {
    ...array,
    read: (reader, at, scope) =>
      u32.read(reader, at, scope) === 0 ? [] : array.read(reader, at, scope),
    write(writer, at, scope, values) {
      if (values.length > 0) array.write(writer, at, scope, values);
      else u32.write(writer, at, scope, 0);
    },
  };
}

export const byteString: HeapValue<ByteString> = {
  read(reader, at) {
    const length = u32.read(reader, at, at);
    reader.noteHeapValue(at, 4 + length);
    return reader.bytes.toString('latin1', reader.need(at + 4, length), at + 4 + length);
  },
  write(writer, value) {
    const at = writer.allocate(4 + value.length, 8);
    u32.write(writer, at, at, value.length);
    writer.bytes.write(value, at + 4, 'latin1');
    return at;
  },
};

/** A count, a pad, and then the names themselves, each at a multiple of 8. */
export const pathname: HeapValue<readonly ByteString[]> = {
  read(reader, at) {
    const names: ByteString[] = [];
    let next = at + 8;
    for (let left = u32.read(reader, at, at); left > 0; left--) {
      const name = byteString.read(reader, next);
      names.push(name);
      next += alignUp(4 + name.length, 8);
    }
    return names;
  },
  write(writer, names) {
    const at = writer.allocate(8, 8);
    u32.write(writer, at, at, names.length);
    for (const name of names) byteString.write(writer, name);
    return at;
  },
};

/** The count of a counted array whose elements are aligned to 8, and the pad after it. */
export const ARRAY_HEADER_BYTES = 8;
