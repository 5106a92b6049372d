import { type HeapValue } from '../../protocol/layout.js';
import { errorOfStatus, Status } from '../../protocol/status.js';
import { type DirectBuffer } from '../../protocol/types.js';
import { alignUp, MalformedMessage, Reader, wireMemory } from '../../protocol/wire.js';
import { fletcher32 } from '../../protocol/checksum.js';
import { DafsError } from '../../base/errors.js';
import { type Registration } from '../../transport/connection.js';
import { type Link } from '../link.js';
import { type Region } from './regions.js';
import { type Arena, type Staging } from './staging.js';

/** It stays right when the memory is registered anew, as it is after a reconnect. */
export function directBufferOf(region: Region, offset: number, length: number): DirectBuffer {
  return new RegionBuffer(region, offset, length);
}

class RegionBuffer implements DirectBuffer {
  constructor(
    private readonly region: Region,
    private readonly offset: number,
    readonly length: number,
  ) {}

  get address(): number {
    return this.registration.address + this.offset;
  }

  get key(): number {
    return this.registration.key;
  }

  private get registration(): Registration {
    const { registration } = this.region;
    if (!registration) throw new DafsError('ETIMEDOUT', 'the server has stayed away for too long');
    return registration;
  }
}

/** A stretch of staging, until it is released. */
export class Loan {
  readonly bytes: Buffer;
  readonly buffer: DirectBuffer;

  constructor(
    private readonly staging: Staging,
    private readonly arena: Arena,
    private readonly blocks: number,
    offset: number,
    length: number,
  ) {
    arena.region.users++;
    this.bytes = arena.bytes.subarray(offset, offset + length);
    this.buffer = directBufferOf(arena.region, offset, length);
  }

  release(): void {
    this.arena.region.users--;
    this.staging.giveBack(this.arena, this.blocks);
  }
}

/** Lends `length` bytes of staging for as long as `work` runs. */
export async function withLoan<T>(
  { staging, session }: Link,
  length: number,
  work: (loan: Loan) => Promise<T>,
): Promise<T> {
  if (session.failure) throw session.failure;
  const loan = await new Promise<Loan>((resolve, reject) => {
    staging.borrow({
      length,
      onStaged(arena, offset, blocks) {
        resolve(new Loan(staging, arena, blocks, offset, length));
      },
      onFailure: reject,
    });
  });
  try {
    return await work(loan);
  } finally {
    loan.release();
  }
}

/** A result does not say how much the server wrote, which its checksum covers. */
class MeasuringReader extends Reader {
  reach = 0;

  override need(at: number, size: number): number {
    this.reach = Math.max(this.reach, at + size);
    return super.need(at, size);
  }
}

/** Makes a call whose result the server puts in our memory, and decodes that. */
export function receiveStaged<Value, Result extends { checksum: number }>(
  link: Link,
  layout: HeapValue<Value>,
  maxBytes: number,
  call: (buffer: DirectBuffer) => Promise<Result>,
): Promise<{ result: Result; value: Value }> {
  const { littleEndian, channel } = link.session;
  return withLoan(link, maxBytes, async ({ bytes, buffer }) => {
    const result = await call(buffer);
    const memory = wireMemory(bytes);
    try {
      const reader = new MeasuringReader(memory, maxBytes, littleEndian);
      const value = layout.read(reader, 0);
      const endsAt = (end: number): boolean => fletcher32(memory.view, 0, end) === result.checksum;
      if (channel.checksums && !endsAt(reader.reach) && !endsAt(alignUp(reader.reach, 8)))
        throw errorOfStatus(Status.CHKSUM);
      return { result, value };
    } catch (error) {
      throw error instanceof MalformedMessage
        ? new DafsError('EPROTO', `bad reply from the server: ${error.message}`)
        : error;
    }
  });
}
