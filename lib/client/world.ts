import { type Clock, systemClock } from '../base/clock.js';
import { type Address, Connection, type Transport } from '../transport/connection.js';

/** All that a client takes from its surroundings, so that a simulation can stand in for them. */
export interface World {
  readonly clock: Clock;
  /** From 0 up to 1. */
  random(): number;
  open(transport: Transport, to: Address, signal: AbortSignal): Promise<Connection>;
}

export const realWorld: World = {
  clock: systemClock,
  random: Math.random,
  open: (transport, to, signal) => Connection.open(transport, to, signal),
};
