import { FIRST_MESSAGE_BYTES, HEADER_BYTES } from '../protocol/header.js';
import { WRITE_INLINE } from '../protocol/procedures/data.js';
import { type Terms } from '../protocol/procedures/session.js';
import { alignUp } from '../protocol/wire.js';
import { type Limits } from './limits/limits.js';

/** Room for any fixed section with a short name. */
const MIN_MESSAGE_BYTES = 512;
const MIN_WRITE_HEADER_BYTES = HEADER_BYTES + WRITE_INLINE.arguments.size;
const DEFAULT_WRITE_HEADER_BYTES = 192;
export const DEFAULT_CREDITS = 16;

/** What holds until a session has been negotiated. */
export const INITIAL_TERMS: Terms = {
  checksums: false,
  responseCache: false,
  maxCredentials: 0,
  maxRequestBytes: FIRST_MESSAGE_BYTES,
  maxResponseBytes: FIRST_MESSAGE_BYTES,
  credits: 1,
  inlineWriteHeaderBytes: DEFAULT_WRITE_HEADER_BYTES,
  backControlChannel: false,
  rdmaReadChannel: false,
};

function settle(asked: number, byDefault: number, least: number, most: number): number {
  return Math.min(Math.max(asked === 0 ? byDefault : asked - (asked % 8), least), most);
}

export function settleMessageBytes(asked: number, { messageBytes }: Limits): number {
  const most = messageBytes - (messageBytes % 8);
  return settle(asked, most, MIN_MESSAGE_BYTES, most);
}

/** The server's answer to what a client asks for, but for the credits (draft section 6.2.1). */
export function negotiate(asked: Terms, limits: Limits): Terms {
  const maxRequestBytes = settleMessageBytes(asked.maxRequestBytes, limits);
  return {
    ...INITIAL_TERMS,
    checksums: asked.checksums,
    responseCache: asked.responseCache,
    maxCredentials: Math.min(asked.maxCredentials || Infinity, limits.credentials),
    backControlChannel: asked.backControlChannel,
    maxRequestBytes,
    maxResponseBytes: settleMessageBytes(asked.maxResponseBytes, limits),
    inlineWriteHeaderBytes: settle(
      alignUp(asked.inlineWriteHeaderBytes, 8),
      DEFAULT_WRITE_HEADER_BYTES,
      MIN_WRITE_HEADER_BYTES,
      maxRequestBytes / 2 - ((maxRequestBytes / 2) % 8),
    ),
  };
}
