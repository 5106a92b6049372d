import { type Procedure } from '../../protocol/procedure.js';
import { Refusal, Status } from '../../protocol/status.js';
import { type Handler, type Request } from '../request.js';

export interface HandlerOptions<Result> {
  needsSession?: boolean;
  passesFence?: boolean;
  /** For procedures whose failures have a body: makes it from what the Refusal carries. */
  refuse?: (refusal: Refusal) => { status: number; result?: Result };
}

/** For what a fenced client still needs, and for handlers that look at fence lists themselves. */
export const PAST_FENCES = { passesFence: true };

/** A handler that works on decoded arguments, and gives a result or throws a Refusal. */
export function handle<Arguments, Result>(
  procedure: Procedure<Arguments, Result>,
  run: (input: Arguments, request: Request) => NoInfer<Result> | Promise<NoInfer<Result>>,
  { needsSession = true, passesFence = false, refuse }: HandlerOptions<NoInfer<Result>> = {},
): Handler {
  const fail = (request: Request, error: unknown): void => {
    if (!refuse || !(error instanceof Refusal)) {
      request.fail(error);
      return;
    }
    const { status, result } = refuse(error);
    try {
      request.reply(procedure, result, status);
    } catch {
      request.replyStatus(status); // the client has left no room for the details
    }
  };
  const finish = async (request: Request, pending: Promise<Result>): Promise<void> => {
    try {
      request.reply(procedure, await pending, Status.OK);
    } catch (error) {
      fail(request, error);
    }
  };
  return {
    procedure,
    needsSession,
    passesFence,
    run(request) {
      const result = run(request.readArguments(procedure), request);
      if (result instanceof Promise) void finish(request, result);
      else request.reply(procedure, result);
    },
  };
}
