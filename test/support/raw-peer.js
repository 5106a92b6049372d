// A DAFS client and server over node:net that share no code with lib/, so that a mistake which
// both ends of the product make alike still shows.
export { Access, dialRaw, startLoopbackServer, testServer } from './raw-client.js';
export { bitmapOf, fletcher, TYPES } from './raw-codec.js';
export { Frame, frame, HELLO } from './raw-link.js';
export { Auth, BYTE_ORDERS, Chain, flipBit, PROCEDURES } from './raw-messages.js';
export { startRawServer } from './raw-server.js';
export { Files, testStores, Type } from './raw-stores.js';
