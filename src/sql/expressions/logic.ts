import { BOOLEAN, type Value } from '../values/types.js';
import {
  argumentsOf,
  combine,
  type Expression,
  type Functions,
  type Reader,
  type Site,
  strict,
  typedArguments,
  unify,
} from './expression.js';

const MANY = Number.POSITIVE_INFINITY;

const conditions = (site: Site, args = site.args): Expression[] =>
  typedArguments(
    { ...site, args },
    args.map(() => BOOLEAN),
  );

function comparison(holds: (a: number, b: number) => boolean): Functions[string] {
  return (site) => strict(BOOLEAN, site.at, unify(site, site.args, true), holds);
}

/** `decisive` is the value of one operand that settles it. Else it is unknown if any operand is. */
function connective(decisive: boolean): Functions[string] {
  return (site) =>
    combine(BOOLEAN, site.at, conditions(site), (readers) => (row) => {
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
  return (site) =>
    combine(
      BOOLEAN,
      site.at,
      wanted === null ? site.args : conditions(site),
      ([read]) =>
        (row) =>
          read(row) === wanted,
    );
}

/** `args` are each condition and its result, and then the other result. With `subject`, conditions are its values. */
function choose(site: Site, args: readonly Expression[], subject?: Expression): Expression {
  const isTest = (_: unknown, i: number): boolean => i % 2 === 0 && i + 1 < args.length;
  const results = unify(
    site,
    args.filter((arg, i) => !isTest(arg, i)),
  );
  const tests = subject ? unify(site, [...args.filter(isTest), subject], true) : conditions(site, args.filter(isTest));
  return combine(results[0].type, site.at, [...results, ...tests], (readers) => (row) => {
    const count = results.length - 1;
    const wanted = subject ? readers[readers.length - 1](row) : true;
    let index = wanted === null ? count : 0;
    while (index < count && readers[results.length + index](row) !== wanted) index++;
    return readers[index](row);
  });
}

function ofOneType(least: number, most: number, make: (readers: Reader[]) => Reader): Functions[string] {
  return (site) => {
    const args = unify(site, argumentsOf(site, least, most));
    return combine(args[0].type, site.at, args, make);
  };
}

function firstPresent(readers: Reader[]): Reader {
  return (row) => {
    let value: Value = null;
    for (let i = 0; i < readers.length && value === null; i++) value = readers[i](row);
    return value;
  };
}

function extreme(isBetter: (a: number, b: number) => boolean): Functions[string] {
  return (site) => {
    const args = unify(site, argumentsOf(site, 1, MANY));
    return strict(args[0].type, site.at, args, (...values: number[]) =>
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
  NOT: (site) => strict(BOOLEAN, site.at, conditions(site), (value: boolean) => !value),
  'IS NULL': is(null),
  'IS TRUE': is(true),
  'IS FALSE': is(false),
  'IS DISTINCT FROM': (site) =>
    combine(
      BOOLEAN,
      site.at,
      unify(site, site.args, true),
      ([a, b]) =>
        (row) =>
          a(row) !== b(row),
    ),
  BETWEEN: (site) =>
    combine(BOOLEAN, site.at, unify(site, site.args, true), (readers) => (row) => {
      const [value, least, most] = readers.map((read) => read(row));
      if (value !== null && ((least !== null && value < least) || (most !== null && value > most))) return false;
      return value === null || least === null || most === null ? null : true;
    }),
  IN: (site) =>
    combine(BOOLEAN, site.at, unify(site, site.args, true), ([subject, ...choices]) => (row) => {
      const value = subject(row);
      let result: Value = value === null ? null : false;
      for (let i = 0; i < choices.length && value !== null; i++) {
        const choice = choices[i](row);
        if (choice === value) return true;
        if (choice === null) result = null;
      }
      return result;
    }),
  'CASE WHEN': (site) => choose(site, site.args),
  'CASE OF': (site) => choose(site, site.args.slice(1), site.args[0]),
  IF: (site) => choose(site, argumentsOf(site, 3)),
  COALESCE: ofOneType(1, MANY, firstPresent),
  IFNULL: ofOneType(2, 2, firstPresent),
  NULLIF: ofOneType(2, 2, ([a, b]) => (row) => {
    const value = a(row);
    return value === b(row) ? null : value;
  }),
  GREATEST: extreme((a, b) => a > b),
  LEAST: extreme((a, b) => a < b),
};
