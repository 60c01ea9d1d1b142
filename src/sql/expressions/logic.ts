import { BOOLEAN, type Value } from '../values/types.js';
import type { CallBinding, Evaluator, Expression, SqlFunction } from './expression.js';
import { argumentsOf, combine, strict, typedArguments, unify } from './expression.js';

const MANY = Number.POSITIVE_INFINITY;

function conditions(call: CallBinding, args = call.args): Expression[] {
  return typedArguments({ ...call, args }, Array(args.length).fill(BOOLEAN));
}

/** A comparison that handles nulls itself. Its operands get a common type first. */
function predicate(make: (readers: Evaluator[]) => Evaluator): SqlFunction {
  return (call) => combine(BOOLEAN, call.at, unify(call, call.args, true), make);
}

function comparison(holds: (a: number, b: number) => boolean): SqlFunction {
  return (call) => strict(BOOLEAN, call.at, unify(call, call.args, true), holds);
}

/** AND or OR. One operand that is `decisive` decides the result. Otherwise the result is null if any operand is. */
function connective(decisive: boolean): SqlFunction {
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

function is(wanted: boolean | null): SqlFunction {
  function test([read]: Evaluator[]): Evaluator {
    return (row) => read(row) === wanted;
  }
  return (call) => combine(BOOLEAN, call.at, wanted === null ? call.args : conditions(call), test);
}

/** `args` are each WHEN and its THEN, and last the ELSE. With a `subject`, each WHEN is a value to compare it with. */
function caseWhen(call: CallBinding, args: readonly Expression[], subject?: Expression): Expression {
  const isTest = (_: unknown, i: number): boolean => i % 2 === 0 && i + 1 < args.length;
  const branches = args.filter((arg, i) => !isTest(arg, i));
  const results = unify(call, branches);
  const tests = subject ? unify(call, [...args.filter(isTest), subject], true) : conditions(call, args.filter(isTest));
  return combine(results[0].type, call.at, [...results, ...tests], (readers) => (row) => {
    const count = results.length - 1;
    const wanted = subject ? readers[readers.length - 1](row) : true;
    let index = wanted === null ? count : 0;
    while (index < count && readers[results.length + index](row) !== wanted) index++;
    return readers[index](row);
  });
}

function ofOneType(min: number, max: number, make: (readers: Evaluator[]) => Evaluator): SqlFunction {
  return (call) => {
    const args = unify(call, argumentsOf(call, min, max));
    return combine(args[0].type, call.at, args, make);
  };
}

function firstNonNull(readers: Evaluator[]): Evaluator {
  return (row) => {
    let value: Value = null;
    for (let i = 0; i < readers.length && value === null; i++) value = readers[i](row);
    return value;
  };
}

function extreme(isBetter: (a: number, b: number) => boolean): SqlFunction {
  const pick = (...values: number[]): number => values.reduce((a, b) => (isBetter(b, a) ? b : a));
  return (call) => {
    const args = unify(call, argumentsOf(call, 1, MANY));
    return strict(args[0].type, call.at, args, pick);
  };
}

export const LOGIC: Record<string, SqlFunction> = {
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
  'IS DISTINCT FROM': predicate(([a, b]) => {
    return (row) => a(row) !== b(row);
  }),
  BETWEEN: predicate((readers) => (row) => {
    const [value, min, max] = readers.map((read) => read(row));
    if (value !== null && ((min !== null && value < min) || (max !== null && value > max))) return false;
    return value === null || min === null || max === null ? null : true;
  }),
  IN: predicate(([subject, ...choices]) => (row) => {
    const value = subject(row);
    let result: Value = value === null ? null : false;
    for (let i = 0; i < choices.length && value !== null; i++) {
      const choice = choices[i](row);
      if (choice === value) return true;
      if (choice === null) result = null;
    }
    return result;
  }),
  'CASE WHEN': (call) => caseWhen(call, call.args),
  'CASE OF': (call) => caseWhen(call, call.args.slice(1), call.args[0]),
  IF: (call) => caseWhen(call, argumentsOf(call, 3)),
  COALESCE: ofOneType(1, MANY, firstNonNull),
  IFNULL: ofOneType(2, 2, firstNonNull),
  NULLIF: ofOneType(2, 2, ([a, b]) => (row) => {
    const value = a(row);
    return value === b(row) ? null : value;
  }),
  GREATEST: extreme((a, b) => a > b),
  LEAST: extreme((a, b) => a < b),
};
