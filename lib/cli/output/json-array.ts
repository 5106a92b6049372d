import { toJson } from './names.js';
import { type StandardOutput } from './standard-output.js';

/** One JSON array, printed as its items come, with a line for each. */
export class JsonArray {
  private isEmpty = true;

  constructor(private readonly output: StandardOutput) {}

  async add(items: object[]): Promise<void> {
    if (items.length === 0) return;
    const lead = this.isEmpty ? '[\n' : ',\n';
    this.isEmpty = false;
    await this.output.write(lead + items.map(toJson).join(',\n'));
  }

  end(): Promise<void> {
    return this.output.write(this.isEmpty ? '[]\n' : '\n]\n');
  }
}
