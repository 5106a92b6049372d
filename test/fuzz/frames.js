import { Frame } from '../support/raw-link.js';

/** Calls `onFrame({ kind, length, payload, whole })` for each TCP frame that a socket brings. */
export function readFrames(socket, onFrame) {
  let input = Buffer.alloc(0);
  socket.on('error', () => {}); // a reset is one of the ways to close
  socket.on('data', (data) => {
    input = Buffer.concat([input, data]);
    while (input.length >= 16) {
      const [kind, length] = [input[0], input.readUIntLE(1, 3)];
      const end = 16 + (kind === Frame.READ_REQUEST ? 0 : length);
      if (input.length < end) return;
      const whole = input.subarray(0, end);
      input = input.subarray(end);
      onFrame({ kind, length, payload: whole.subarray(16), whole });
    }
  });
}
