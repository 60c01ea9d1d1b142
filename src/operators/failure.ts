import { type ErrorCode, MillraceError, messageOf } from '../base/errors.js';
import { originText, type RowOrigin } from '../columns/batch.js';

export const ON_ERROR = ['fail', 'reject'] as const;
export type OnError = (typeof ON_ERROR)[number];

interface FailedCall {
  /** The name of the stream's method that was given the function. */
  readonly step: string;
  readonly batchId: number;
  readonly key?: string;
  readonly origin?: RowOrigin;
}

/** Writes what has failed and where. It shows the origin of a row by calling `textOf`. */
type DescribeFault = (textOf: (origin: RowOrigin) => string) => string;

/** A user's function or a SQL expression has failed in a batch. */
export class FunctionError extends MillraceError {
  readonly #describe: DescribeFault;

  constructor(code: ErrorCode, describe: DescribeFault, options?: { cause: unknown }) {
    const remedy = 'Nothing of this batch was committed. Once that is mended, the query goes on from it.';
    super(code, `${describe(originText)}\n${remedy}`, options);
    this.#describe = describe;
  }

  /** The message without its remedy. `why` gives rows stand-ins for their origins, and has to show the real ones. */
  describeFault(textOf: (origin: RowOrigin) => string): string {
    return this.#describe(textOf);
  }
}

/** Adds to an error of a user's function where it happened. A MillraceError keeps its code. */
export function functionFailed(error: unknown, { step, batchId, key, origin }: FailedCall): FunctionError {
  const forKey = key === undefined ? '' : ` for key ${key}`;
  const describe: DescribeFault = (textOf) =>
    `The function of ${step} failed${forKey} in batch ${batchId}${origin ? `, at ${textOf(origin)}` : ''}: ${messageOf(error)}`;
  if (error instanceof MillraceError) return new FunctionError(error.code, describe);
  return new FunctionError('FUNCTION_FAILED', describe, { cause: error });
}
