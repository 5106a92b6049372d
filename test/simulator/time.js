// Virtual time and seeded chance. Nothing in a simulation waits for anything real.
import { nextTick } from 'node:process';

export class Chance {
  constructor(seed) {
    this.state = Math.imul(seed, 0x9e3779b1) ^ 0x5bd1e995;
  }

  /** From 0 up to 1. */
  next() {
    let bits = (this.state = (this.state + 0x9e3779b9) | 0);
    bits = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
    bits = Math.imul(bits ^ (bits >>> 13), 0xc2b2ae35);
    return ((bits ^ (bits >>> 16)) >>> 0) / 2 ** 32;
  }

  below(count) {
    return Math.floor(this.next() * count);
  }

  oneIn(count) {
    return this.below(count) === 0;
  }

  pick(items) {
    return items[this.below(items.length)];
  }

  /** Mostly short, and now and then up to twenty times `typicalMs`. */
  delay(typicalMs) {
    return this.next() * typicalMs * (this.oneIn(12) ? 20 : 2);
  }
}

export class Timeline {
  now = 0;
  /** Latest first. */
  #events = [];

  /** Events of the same time keep their order. */
  at(time, run) {
    const event = { time, run };
    const events = this.#events;
    let index = events.length;
    while (index > 0 && events[index - 1].time <= time) index--;
    events.splice(index, 0, event);
    return event;
  }

  /** After each event, all the promises that it has settled take their course. False if time is up. */
  async runUntil(isDone, mostMs) {
    const end = this.now + mostMs;
    await undefined;
    for (await new Promise(nextTick); !isDone(); await new Promise(nextTick)) {
      let event = this.#events.pop();
      while (event && !event.run) event = this.#events.pop();
      if (!event || event.time > end) return false;
      this.now = event.time;
      event.run();
    }
    return true;
  }
}

/** One process. It is the Clock of the code that runs in it. */
export class Host {
  isDead = false;
  /** What has come due while it is frozen. */
  #backlog = [];
  #isFrozen = false;

  constructor(timeline) {
    this.timeline = timeline;
  }

  at(time, callback) {
    let isCancelled = false;
    const run = () => {
      if (!this.isDead && !isCancelled) callback();
    };
    const event = this.timeline.at(time, () => {
      if (this.#isFrozen || this.#backlog.length > 0) this.#backlog.push(run);
      else run();
    });
    return () => {
      isCancelled = true;
      event.run = undefined;
    };
  }

  after(delayMs, callback) {
    return this.at(this.timeline.now + delayMs, callback);
  }

  keepAlive() {
    return () => {};
  }

  sleep(delayMs) {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /** As SIGSTOP and then SIGCONT. */
  freeze(durationMs) {
    if (this.#isFrozen) return;
    this.#isFrozen = true;
    this.timeline.at(this.timeline.now + durationMs, () => {
      this.#isFrozen = false;
      this.#catchUp();
    });
  }

  #catchUp() {
    if (this.#isFrozen || this.#backlog.length === 0) return;
    this.timeline.at(this.timeline.now, () => this.#catchUp());
    this.#backlog.shift()();
  }
}
