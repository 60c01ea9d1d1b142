// Tests break a rule of the protocol by wrapping a contract that the engine is given. These make such wrappers.
import { onTestFinished } from 'vitest';

/** A plan of one source, with some members of that source's plan replaced. */
export const changeSource = (plan, changes) => ({ ...plan, sources: [{ ...plan.sources[0], ...changes }] });

export const mapSinks = (plan, change) => ({
  ...plan,
  outputs: plan.outputs.map((output) => ({ ...output, sinks: output.sinks.map((sink) => change(sink)) })),
});

/** `original` with some members replaced. Its other methods still run on `original`, so they see none of the changes. */
export function overlay(original, changes) {
  return new Proxy(original, {
    get(_, name) {
      if (Object.hasOwn(changes, name)) return changes[name];
      return typeof original[name] === 'function' ? original[name].bind(original) : original[name];
    },
  });
}

/** Until the test ends, the method's result has the members that `changesTo(result)` gives. */
export function overlayResult(owner, name, changesTo) {
  const method = owner[name];
  if (typeof method !== 'function') throw new Error(`There is no method ${name} to wrap.`);
  owner[name] = function (...given) {
    const result = method.apply(this, given);
    return overlay(result, changesTo(result));
  };
  onTestFinished(() => {
    owner[name] = method;
  });
}

/**
 * A sink whose context has the members that `seams.context(context, sink)` gives, and whose writer has those that
 * `seams.writer(writer, context, sink)` gives.
 */
export function wrapSink(sink, seams) {
  return {
    ...sink,
    async open(context) {
      const writer = await sink.open({ ...context, ...seams.context?.(context, sink) });
      return overlay(writer, seams.writer?.(writer, context, sink) ?? {});
    },
  };
}

/** Changes to a writer that pass each new receipt through `change`. */
export function onReceipt(writer, change) {
  return {
    stage: async (...given) => change(await writer.stage(...given)),
    flush: async (...given) => change(await writer.flush(...given)),
  };
}

/** A pattern that matches what any of `patterns` does. */
export const anyOf = (...patterns) => new RegExp(patterns.map(({ source }) => source).join('|'));
