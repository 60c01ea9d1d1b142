import { toList } from '../../base/options.js';
import { Chain } from '../../stream/chain.js';
import { addUnion } from '../../stream/union-steps.js';
import { digestOf, digestOfCall } from '../expressions/digest.js';
import { constant, type Expression, fieldExpression, unify } from '../expressions/expression.js';
import { SqlError } from '../syntax/tokens.js';
import { STRING } from '../values/types.js';
import { projectOperator } from './evaluate.js';
import { checkComplete, fieldFor, mergeInputs, type NamedExpression, type Relation, uniqueNames } from './relation.js';

/** The rows of all inputs, under the column names of the first. */
export function planUnionAll(inputs: readonly Relation[], at: number): Relation {
  const [first] = inputs;
  const { settings } = first;
  for (const input of inputs) checkComplete(input);
  const other = inputs.find(({ columns }) => columns.length !== first.columns.length);
  if (other)
    throw new SqlError(
      at,
      `the queries of a UNION need the same number of columns, and these have ${first.columns.length} and ${other.columns.length}.`,
    );
  const updating = inputs.find(({ changelog }) => changelog)?.changelog;
  const names = uniqueNames([...first.columns.map(({ name }) => name), ...(updating ? ['$change'] : [])]);
  const rows = inputs.map(({ columns, changelog }) => {
    const rowKind = changelog ? fieldExpression(changelog.rowKind.name, STRING, at) : constant(STRING, '+I', at);
    return [...columns.map(({ expression }) => expression), ...toList(updating && rowKind)];
  });
  const call = { name: 'UNION', at, zone: settings.zone };
  const given = names.map((_, i) => rows.map((row) => row[i]));
  const unified = given.map((column) => unify(call, column));
  const fields = names.map((name, i) => fieldFor(name, unified[i][0]));
  const chains = inputs.map(({ chain }, input) => {
    const outputs = fields.map((field, i) => [field, unified[i][input]] as const);
    return new Chain({ fields, node: chain.node }).add(projectOperator(outputs, settings.locate));
  });
  const columns = first.columns.map(
    ({ name }, i): NamedExpression => ({ name, expression: unitedColumn(names[i], given[i], unified[i]) }),
  );
  return {
    ...mergeInputs(inputs, at),
    chain: addUnion(chains),
    columns,
    changelog: updating && { ...updating, isUpserts: false, rowKind: fields[columns.length] },
  };
}

/** A column stays a time attribute, or the bound of a window, if it is that in every input. */
function unitedColumn(field: string, given: readonly Expression[], unified: readonly Expression[]): Expression {
  const [first] = unified;
  const roleOf = ({ bound }: Expression): string | undefined =>
    bound && JSON.stringify([bound.part, { ...bound.window, digest: undefined }]);
  const clock = unified.every((each) => each.clock === first.clock) ? first.clock : undefined;
  // PROCTIME() is computed where it is used, so later steps keep no field for it.
  if (clock === 'processing') return first;
  const bound = unified.every((each) => roleOf(each) === roleOf(first)) ? first.bound : undefined;
  const isSame = given.every((each) => digestOf(each) === digestOf(given[0]));
  const digest = isSame ? digestOf(given[0]) : digestOfCall('UNION', given);
  return { ...fieldExpression(field, first.type, first.at), clock, bound, digest };
}
