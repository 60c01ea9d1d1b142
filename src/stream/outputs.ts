import { MillraceError } from '../base/errors.js';
import { invalidOption } from '../base/options.js';
import { quote } from '../base/text.js';
import type { SinkProvider } from '../contracts/sink.js';
import type { Chain } from './chain.js';
import { Job, type Launch, planOutputs, type WriteOptions } from './job.js';
import { planStreams } from './plan-streams.js';

/** A stream and the sinks that it goes to. */
export class Output<In = unknown, Out = unknown> {
  /** Carries the row types for the compiler. It is absent at run time. */
  declare readonly phantom?: { input: In; output: Out };

  /** @internal */
  constructor(
    /** @internal */ readonly chain: Chain,
    /** @internal */ readonly sinks: readonly SinkProvider[],
    /** @internal */ readonly launch: Launch,
  ) {}
}

type TypesOf<Given extends Output> = NonNullable<Given['phantom']>;

/** Makes one job of several outputs. It has one checkpoint and one commit, and a stream that they share runs once. */
export function writeStreams<Outputs extends Record<string, Output>>(
  outputs: Outputs,
  options: WriteOptions & { readonly checkpoint: string },
): Job<
  TypesOf<Outputs[keyof Outputs]>['input'],
  TypesOf<Outputs[keyof Outputs]>['output'],
  { [Name in keyof Outputs]: TypesOf<Outputs[Name]>['output'] }
> {
  const entries =
    typeof outputs === 'object' && !(outputs instanceof Output) && !Array.isArray(outputs)
      ? Object.entries(outputs ?? {})
      : [];
  if (entries.length === 0)
    throw invalidOption(
      'The first argument of writeStreams',
      outputs,
      "an object such as { history: stream.to(toParquet('out')) }",
    );
  for (const [name, output] of entries)
    if (!(output instanceof Output))
      throw invalidOption(`The output ${quote(name)}`, output, 'what stream.to(sink) returns');
  if (options?.checkpoint === undefined)
    throw new MillraceError(
      'INVALID_OPTION',
      'writeStreams needs the option checkpoint: a folder, or s3://bucket/prefix. One checkpoint serves all outputs, so it lies beside none of them.',
    );
  return jobOf('writeStreams', entries, options);
}

export function jobOf<In, Out, Outputs>(
  caller: string,
  entries: readonly (readonly [name: string, output: Output])[],
  options: WriteOptions,
): Job<In, Out, Outputs> {
  const stream = planStreams(new Map(entries.map(([name, { chain }]) => [name, chain])));
  const plan = planOutputs(
    stream,
    entries.map(([name, { sinks }]) => ({ name, sinks })),
    options,
    caller,
  );
  for (const [, { chain, sinks }] of entries) for (const sink of sinks) sink.check?.(chain.fields);
  return new Job(plan, entries[0][1].launch);
}
