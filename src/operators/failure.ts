import { MillraceError, messageOf } from '../base/errors.js';
import { originText, type RowOrigin } from '../columns/batch.js';

export const ON_ERROR = ['fail', 'reject'] as const;
export type OnError = (typeof ON_ERROR)[number];

interface Call {
  /** The method that was given the function. */
  readonly step: string;
  readonly batchId: number;
  /** As it is shown. */
  readonly key?: string;
  readonly origin?: RowOrigin;
}

/** Says where a user's function failed. Our own refusals keep their code. */
export function functionFailed(error: unknown, { step, batchId, key, origin }: Call): MillraceError {
  const where = `${key === undefined ? '' : ` for key ${key}`} in batch ${batchId}${origin ? `, at ${originText(origin)}` : ''}`;
  const own = error instanceof MillraceError;
  return new MillraceError(
    own ? error.code : 'FUNCTION_FAILED',
    `The function of ${step} failed${where}: ${messageOf(error)}\nNothing of this batch was committed. Once that is mended, the query goes on from it.`,
    own ? undefined : { cause: error },
  );
}
