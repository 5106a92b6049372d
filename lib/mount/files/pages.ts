import { performance } from 'node:perf_hooks';

import { type FileAttributes } from '../../protocol/attributes.js';
import { type Kernel } from '../kernel.js';
import { type Node } from '../nodes.js';

/** For so long after a change, another may get the same time. */
const FINE_TICK_MS = 50;
const COARSE_TICK_MS = 2000;

/** It differs after any change to the file, but for one within a tick of the last. */
export function stampOf({ metadataTime: time, size }: FileAttributes): string {
  return [time?.seconds, time?.nanoseconds, size].join();
}

/** What is known of one file's pages in the kernel's cache. */
export class Pages {
  mayBeCached = false;
  private fills = 0;
  /** The stamp that they were last dropped for, and when that was first seen. */
  private version: { stamp: string; at: number; isSettled: boolean } | undefined;

  constructor(
    private readonly kernel: Kernel,
    private readonly node: Node,
  ) {}

  noteFill(): void {
    this.mayBeCached = true;
    this.fills++;
  }

  /** By the node's attributes, which must be fresh. */
  areCurrent(): boolean {
    return this.version?.isSettled === true && this.version.stamp === stampOf(this.node.attributes);
  }

  noteDroppedByOpen(): void {
    const { attributes } = this.node;
    const stamp = stampOf(attributes);
    const now = performance.now();
    const tickMs = attributes.metadataTime?.nanoseconds ? FINE_TICK_MS : COARSE_TICK_MS;
    const at = this.version?.stamp === stamp ? this.version.at : now;
    this.version = { stamp, at, isSettled: now - at > tickMs };
  }

  dropAttributes(): void {
    this.node.shown = undefined;
    this.kernel.dropAttributes(this.node.id);
  }

  /** With the attributes. What was changed through a mapping is written first. */
  async drop(): Promise<void> {
    const { fills, node } = this;
    if (!this.mayBeCached) {
      this.dropAttributes();
      return;
    }
    node.shown = undefined;
    await this.kernel.dropPages(node.id);
    if (this.fills === fills) this.mayBeCached = false;
  }
}
