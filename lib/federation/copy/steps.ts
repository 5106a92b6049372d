// What the receiver of a tree is told to do. A file that is being made has a number, and no path yet.
import { z } from 'zod';

const path = z.string();
const count = z.int().min(0);
const time = z.tuple([z.number(), count]);

const description = z.object({
  mode: count,
  owner: count,
  group: count,
  accessed: time,
  modified: time,
  /** Without it they stay as they are. */
  extended: z.array(z.tuple([z.string(), z.string()])).optional(),
});
export type Description = z.output<typeof description>;

function step<Name extends string, Shape extends z.ZodRawShape>(name: Name, shape: Shape) {
  return z.object({ do: z.literal(name), ...shape });
}

export const stepSchema = z.discriminatedUnion('do', [
  /** Gives a number to a file of the draft, so that it outlasts its paths. */
  step('keep', { file: count, path }),
  step('discard', { file: count }),
  step('remove', { path }),
  step('directory', { path }),
  step('describe', { path, stamp: z.string(), description }),
  step('special', {
    file: count,
    type: count,
    target: path.optional(),
    device: z.tuple([count, count]).optional(),
  }),
  /** The basis is a number, or a path in what was there before. A file that is its own basis is changed in place. */
  step('open', { file: count, size: count, basis: z.union([path, count]).optional() }),
  /** It takes the next bytes of the message. */
  step('write', { file: count, position: count, length: count }),
  step('copy', { file: count, position: count, from: count, length: count }),
  step('place', {
    file: count,
    paths: z.array(path),
    stamp: z.string(),
    description: description.optional(),
  }),
  /** Links a file of the version before. */
  step('share', { from: path, paths: z.array(path), stamp: z.string() }),
]);
export type Step = z.output<typeof stepSchema>;
