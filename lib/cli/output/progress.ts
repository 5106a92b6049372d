// The progress bar: one line of standard error, for the file that has been under way longest.
import { humanSize } from './layout.js';
import { widthOf } from './names.js';

interface Transfer {
  name: string;
  /** 0 if it is not known. */
  size: number;
  doneBytes: number;
  startedAt: number;
}

const REDRAW_MS = 100;
const BAR_COLUMNS = 20;
const ERASE_REST = '\x1b[K';

function figuresOf({ size, doneBytes, startedAt }: Transfer): string {
  const perSecond = (doneBytes * 1000) / Math.max(performance.now() - startedAt, 1);
  const speed = `${humanSize(perSecond)}/s`.padStart(7);
  if (size === 0) return `${humanSize(doneBytes)} ${speed}`;
  const part = Math.min(doneBytes / size, 1);
  const bar = '#'.repeat(Math.floor(part * BAR_COLUMNS)).padEnd(BAR_COLUMNS, '-');
  return `[${bar}] ${String(Math.floor(part * 100)).padStart(3)}% of ${humanSize(size)} ${speed}`;
}

export class Progress {
  private readonly transfers = new Set<Transfer>();
  private drawnAt = -Infinity;
  private isShowing = false;

  constructor(private readonly isWanted: boolean) {}

  /** `work` is given what to call with each further number of bytes that is done. */
  async track(
    name: string,
    size: number,
    work: (onProgress: (bytes: number) => void) => Promise<void>,
  ): Promise<void> {
    const transfer = { name, size, doneBytes: 0, startedAt: performance.now() };
    this.transfers.add(transfer);
    try {
      await work((bytes) => {
        transfer.doneBytes += bytes;
        // The last figure stays up for as long as the sync takes.
        const isLast = transfer.doneBytes === size && this.transfers.size === 1;
        if (this.isWanted && (isLast || performance.now() - this.drawnAt >= REDRAW_MS)) this.draw();
      });
    } finally {
      this.transfers.delete(transfer);
    }
  }

  /** For work that goes on elsewhere, and whose size is not known at first. */
  async follow<T>(
    name: string,
    work: (show: (doneBytes: number, size: number, phase: string) => void) => Promise<T>,
  ): Promise<T> {
    const transfer = { name, size: 0, doneBytes: 0, startedAt: performance.now() };
    this.transfers.add(transfer);
    try {
      return await work((doneBytes, size, phase) => {
        Object.assign(transfer, { doneBytes, size, name: `${name}: ${phase}` });
        if (this.isWanted) this.draw();
      });
    } finally {
      this.transfers.delete(transfer);
    }
  }

  /** Makes way for other output. */
  clear(): void {
    if (this.isShowing) process.stderr.write(`\r${ERASE_REST}`);
    this.isShowing = false;
  }

  private draw(): void {
    const [oldest] = this.transfers;
    if (!oldest) return;
    // A line that wrapped could not be drawn over.
    const room = (process.stderr.columns || 80) - 1;
    const characters = Array.from(`${figuresOf(oldest)} ${oldest.name}`).slice(0, room);
    while (widthOf(characters.join('')) > room) characters.pop();
    process.stderr.write(`\r${characters.join('')}${ERASE_REST}`);
    this.isShowing = true;
    this.drawnAt = performance.now();
  }
}
