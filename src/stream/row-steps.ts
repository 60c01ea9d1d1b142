// Checks the arguments of the steps that call a function for each row.
import { checkChoice, checkFunction, checkOptions } from '../base/options.js';
import type { Schema } from '../columns/schema.js';
import { ON_ERROR } from '../operators/failure.js';
import type { RowFunction } from '../operators/stateless.js';

export interface RowStepOptions {
  /** `'reject'` rejects a row if the function throws for it, or returns what does not fit. By default the query fails. */
  readonly onError?: 'fail' | 'reject';
}

export function rowFunction(step: string, call: unknown, options: RowStepOptions = {}): RowFunction {
  checkFunction(`The ${step === 'withColumns' ? 'second' : 'first'} argument of ${step}`, call);
  checkOptions(step, options, ['onError']);
  return { call: call as RowFunction['call'], onError: checkChoice('onError', options.onError, ON_ERROR) ?? 'fail' };
}

/** The second argument is a schema or the options. A schema's members are objects, even for a column named `onError`. */
export function schemaAndOptions(
  second: Schema | RowStepOptions | undefined,
  third: RowStepOptions | undefined,
): [schema: Schema | undefined, options: RowStepOptions | undefined] {
  const isOptions =
    third === undefined &&
    typeof second === 'object' &&
    second !== null &&
    Object.entries(second).every(
      ([name, value]) => typeof value !== 'object' && (name === 'onError' || ON_ERROR.includes(value)),
    );
  return isOptions ? [undefined, second as RowStepOptions] : [second as Schema | undefined, third];
}
