// FOR SYSTEM_TIME AS OF: each left row gets the right side's row of its key, as of its event time or as of now.
import { toList } from '../../../base/options.js';
import { asOfJoin, lookupJoin } from '../../../operators/joins/table-join.js';
import { digestOf } from '../../expressions/digest.js';
import { type Expression, fieldExpression, onlyIf, strict } from '../../expressions/expression.js';
import { SqlError, unsupported } from '../../syntax/tokens.js';
import type { Join, SqlNode } from '../../syntax/tree.js';
import { BOOLEAN, STRING } from '../../values/types.js';
import { allOf, compileCondition, planFilter } from '../filter.js';
import {
  asField,
  checkAppends,
  checkComplete,
  materialize,
  mergeInputs,
  type Relation,
  type Settings,
  waitingFor,
  withoutClock,
} from '../relation.js';
import { scopeOf } from '../scope.js';
import type { JoinCondition, Pair } from './condition.js';
import { addJoin } from './step.js';

/** The clock of the time after AS OF. The right side is planned differently for each. */
export function clockOf(time: Expression, left: Relation): NonNullable<Settings['asOf']> {
  if (time.clock === 'processing' || (time.clock === 'event' && left.watermark)) return time.clock;
  const inBatchMode = left.settings.isBatch ? ' Batch mode has no watermarks.' : '';
  throw new SqlError(
    time.at,
    `AS OF takes the left side's column that has the WATERMARK, or a PROCTIME().${inBatchMode}`,
  );
}

export function planTableJoin(join: Join, given: Pair<Relation>, condition: JoinCondition, time: Expression): Relation {
  const { at, type } = join;
  if (type !== 'inner' && type !== 'left')
    throw unsupported(at, `A ${type.toUpperCase()} JOIN with FOR SYSTEM_TIME AS OF`, 'Use JOIN or LEFT JOIN.');
  const [leftNodes, rightNodes] = condition.ofSides;
  const left = type === 'inner' ? planFilter(given[0], allOf(leftNodes)) : given[0];
  const right = given[1];
  checkAppends(left, 'The left side of a JOIN', at);
  checkComplete(right);
  const isLookup = time.clock === 'processing';
  const equalities = keyEqualitiesOf(right, condition, at);
  const unused = condition.equalities.filter((equality) => !equalities.includes(equality));
  if (unused.some(({ node }) => !node))
    throw unsupported(at, 'With AS OF, USING a column that is not in the key', 'Write the conditions with ON.');
  if (isLookup && right.waitsFor)
    throw unsupported(
      at,
      'AS OF a processing time, over rows that wait for a watermark or for the end of their input,',
    );
  const { chain, columns } = addJoin({
    step: isLookup ? 'lookup' : 'joinAsOf',
    join,
    sides: [
      { relation: left, time: isLookup ? undefined : time },
      { relation: right, time: isLookup ? undefined : versionTimeOf(right, time), isDelete: isDeleteOf(right) },
    ],
    equalities,
    create: (rule, deleteWhen) => (isLookup ? lookupJoin : asOfJoin)({ ...rule, deleteWhen }),
  });
  // The table of a lookup has no say in when the job ends.
  if (isLookup) for (const scan of right.scans) left.settings.job.lookedUp.add(scan);
  const merged = mergeInputs(isLookup ? [left] : [left, right], at);
  const joined: Relation = {
    ...merged,
    chain,
    columns: [...columns[0], ...columns[1].map(withoutClock)],
    waitsFor: waitingFor([merged.waitsFor, isLookup ? undefined : 'watermark']),
  };
  // The other conditions apply to the one version that was found. They never bring an older one back.
  const rest = [...rightNodes, ...unused.flatMap(({ node }) => toList(node)), ...condition.others];
  if (type === 'inner') return planFilter(joined, allOf(rest));
  return withoutRightUnless(joined, columns[0].length, allOf([...leftNodes, ...rest]));
}

/** One equality for each column of the right side's key. */
function keyEqualitiesOf(right: Relation, { equalities }: JoinCondition, at: number): JoinCondition['equalities'] {
  if (!right.primaryKey)
    throw new SqlError(
      at,
      'the table before FOR SYSTEM_TIME AS OF needs a key. Give it a PRIMARY KEY (…) NOT ENFORCED, or use a view that keeps ROW_NUMBER 1 of each key, by its time descending.',
    );
  return right.primaryKey.map((digest) => {
    const equality = equalities.find(({ terms }) => digestOf(terms[1]) === digest);
    if (equality) return equality;
    throw new SqlError(at, `a join with AS OF has to go by the right side's whole key. Add an equality for ${digest}.`);
  });
}

function versionTimeOf({ columns, watermark }: Relation, { at, type }: Expression): Expression {
  const time = columns.find(({ expression }) => expression.clock === 'event')?.expression;
  if (!time || !watermark)
    throw new SqlError(
      at,
      'AS OF an event time needs a column with a WATERMARK on the right side too. For the newest row of each key, use AS OF PROCTIME().',
    );
  if (time.type.kind === type.kind) return time;
  throw new SqlError(
    at,
    `this is a ${type.kind}, and the right side's time is a ${time.type.kind}. Give both one type.`,
  );
}

function isDeleteOf({ changelog }: Relation): Expression | undefined {
  if (!changelog) return undefined;
  const rowKind = fieldExpression(changelog.rowKind.name, STRING, changelog.at);
  return strict(BOOLEAN, changelog.at, [rowKind], (kind: string) => kind.startsWith('-'));
}

/** Makes the right side's columns, which start at `from`, null in the rows that fail the condition. */
function withoutRightUnless(joined: Relation, from: number, node: SqlNode | undefined): Relation {
  if (!node) return joined;
  const condition = compileCondition(node, scopeOf(joined));
  const [relation, [field]] = materialize(joined, [{ name: '$matches', expression: condition }]);
  const matches = asField(condition, field.name);
  const columns = relation.columns.map((column, i) => {
    const { expression } = column;
    return i < from
      ? column
      : { ...column, expression: { ...onlyIf(matches, expression), digest: digestOf(expression) } };
  });
  return { ...relation, columns };
}
