import { performance } from 'node:perf_hooks';

import { type Kernel } from '../kernel.js';
import { type Node } from '../nodes.js';

/** For so long after a change, another may get the same time. */
const FINE_TICK_MS = 50;
const COARSE_TICK_MS = 2000;

/** What is known of one file's pages in the kernel's cache. */
export class Pages {
  mayBeCached = false;
  private fills = 0;
  /** The change attribute that they were last dropped for, and when that was first seen. */
  private version: { change: bigint | undefined; at: number; isSettled: boolean } | undefined;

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
    return this.version?.isSettled === true && this.version.change === this.node.attributes.change;
  }

  noteDroppedByOpen(): void {
    const { change, metadataTime } = this.node.attributes;
    const now = performance.now();
    const tickMs = metadataTime?.nanoseconds ? FINE_TICK_MS : COARSE_TICK_MS;
    const at = this.version && this.version.change === change ? this.version.at : now;
    this.version = { change, at, isSettled: now - at > tickMs };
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
