import { BOOLEAN, type Value } from '../values/types.js';
import {
  argumentsOf,
  type CallBinding,
  combine,
  type Evaluator,
  type Expression,
  type Functions,
  strict,
  typedArguments,
  unify,
} from './expression.js';

const MANY = Number.POSITIVE_INFINITY;

const conditions = (call: CallBinding, args = call.args): Expression[] =>
  typedArguments(
    { ...call, args },
    args.map(() => BOOLEAN),
  );

function comparison(holds: (a: number, b: number) => boolean): Functions[string] {
  return (call) => strict(BOOLEAN, call.at, unify(call, call.args, true), holds);
}

/** `decisive` is the value of one operand that settles it. Else it is unknown if any operand is. */
function connective(decisive: boolean): Functions[string] {
  return (call) =>
    combine(BOOLEAN, call.at, conditions(call), (readers) => (row) => {
      let result: Value = !decisive;
      for (const read of readers) {
        const value = read(row);
        if (value === decisive) return decisive;
        if (value === null) result = null;
      }
      return result;
    });
}

function is(wanted: boolean | null): Functions[string] {
  return (call) =>
    combine(
      BOOLEAN,
      call.at,
      wanted === null ? call.args : conditions(call),
      ([read]) =>
        (row) =>
          read(row) === wanted,
    );
}

/** `args` are each condition and its result, and then the other result. With `subject`, conditions are its values. */
function choose(call: CallBinding, args: readonly Expression[], subject?: Expression): Expression {
  const isTest = (_: unknown, i: number): boolean => i % 2 === 0 && i + 1 < args.length;
  const results = unify(
    call,
    args.filter((arg, i) => !isTest(arg, i)),
  );
  const tests = subject ? unify(call, [...args.filter(isTest), subject], true) : conditions(call, args.filter(isTest));
  return combine(results[0].type, call.at, [...results, ...tests], (readers) => (row) => {
    const count = results.length - 1;
    const wanted = subject ? readers[readers.length - 1](row) : true;
    let index = wanted === null ? count : 0;
    while (index < count && readers[results.length + index](row) !== wanted) index++;
    return readers[index](row);
  });
}

function ofOneType(min: number, max: number, make: (readers: Evaluator[]) => Evaluator): Functions[string] {
  return (call) => {
    const args = unify(call, argumentsOf(call, min, max));
    return combine(args[0].type, call.at, args, make);
  };
}

function firstPresent(readers: Evaluator[]): Evaluator {
  return (row) => {
    let value: Value = null;
    for (let i = 0; i < readers.length && value === null; i++) value = readers[i](row);
    return value;
  };
}

function extreme(isBetter: (a: number, b: number) => boolean): Functions[string] {
  return (call) => {
    const args = unify(call, argumentsOf(call, 1, MANY));
    return strict(args[0].type, call.at, args, (...values: number[]) =>
      values.reduce((a, b) => (isBetter(b, a) ? b : a)),
    );
  };
}

export const LOGIC: Functions = {
  '=': comparison((a, b) => a === b),
  '<>': comparison((a, b) => a !== b),
  '<': comparison((a, b) => a < b),
  '<=': comparison((a, b) => a <= b),
  '>': comparison((a, b) => a > b),
  '>=': comparison((a, b) => a >= b),
  AND: connective(false),
  OR: connective(true),
  NOT: (call) => strict(BOOLEAN, call.at, conditions(call), (value: boolean) => !value),
  'IS NULL': is(null),
  'IS TRUE': is(true),
  'IS FALSE': is(false),
  'IS DISTINCT FROM': (call) =>
    combine(
      BOOLEAN,
      call.at,
      unify(call, call.args, true),
      ([a, b]) =>
        (row) =>
          a(row) !== b(row),
    ),
  BETWEEN: (call) =>
    combine(BOOLEAN, call.at, unify(call, call.args, true), (readers) => (row) => {
      const [value, min, max] = readers.map((read) => read(row));
      if (value !== null && ((min !== null && value < min) || (max !== null && value > max))) return false;
      return value === null || min === null || max === null ? null : true;
    }),
  IN: (call) =>
    combine(BOOLEAN, call.at, unify(call, call.args, true), ([subject, ...choices]) => (row) => {
      const value = subject(row);
      let result: Value = value === null ? null : false;
      for (let i = 0; i < choices.length && value !== null; i++) {
        const choice = choices[i](row);
        if (choice === value) return true;
        if (choice === null) result = null;
      }
      return result;
    }),
  'CASE WHEN': (call) => choose(call, call.args),
  'CASE OF': (call) => choose(call, call.args.slice(1), call.args[0]),
  IF: (call) => choose(call, argumentsOf(call, 3)),
  COALESCE: ofOneType(1, MANY, firstPresent),
  IFNULL: ofOneType(2, 2, firstPresent),
  NULLIF: ofOneType(2, 2, ([a, b]) => (row) => {
    const value = a(row);
    return value === b(row) ? null : value;
  }),
  GREATEST: extreme((a, b) => a > b),
  LEAST: extreme((a, b) => a < b),
};
