import { compile, type Scope } from '../expressions/compile.js';
import { constant, type Expression, fieldExpression, onlyIf } from '../expressions/expression.js';
import { SqlError } from '../syntax/tokens.js';
import type { SqlNode } from '../syntax/tree.js';
import { STRING, typeText } from '../values/types.js';
import { filterOperator } from './evaluate.js';
import { type Relation, replaceField } from './relation.js';
import { scopeOf } from './scope.js';

/** The conditions that AND connects. */
export function conjunctsOf(node: SqlNode | undefined): SqlNode[] {
  if (!node) return [];
  return node.kind === 'call' && node.name === 'AND' ? node.args.flatMap(conjunctsOf) : [node];
}

export function allOf(nodes: readonly SqlNode[]): SqlNode | undefined {
  return nodes.length > 1 ? { kind: 'call', at: nodes[0].at, name: 'AND', args: nodes } : nodes[0];
}

export function compileCondition(node: SqlNode, scope: Scope): Expression {
  const condition = compile(node, scope);
  if (['BOOLEAN', 'NULL'].includes(condition.type.kind)) return condition;
  throw new SqlError(node.at, `a condition must be BOOLEAN, and this is ${typeText(condition.type)}.`);
}

/** Whether a condition keeps a ROW_NUMBER's first rows and no others. */
function isFilterToFirst(node: SqlNode, scope: Scope, rankedAt: number | undefined): boolean {
  if (node.kind !== 'call' || node.args.length !== 2) return false;
  const isReversed = node.args[0].kind === 'number';
  const [rank, limit] = isReversed ? node.args.toReversed() : node.args;
  const forms = isReversed ? ['= 1', '>= 1', '> 2'] : ['= 1', '<= 1', '< 2', 'IN 1'];
  if (limit.kind !== 'number') return false;
  return forms.includes(`${node.name} ${limit.text}`) && scope.resolve(rank)?.rankAt === rankedAt;
}

export function planFilter(relation: Relation, node: SqlNode | undefined, scope = scopeOf(relation)): Relation {
  if (!node) return relation;
  const condition = compileCondition(node, scope);
  const filtersRank = conjunctsOf(node).some((conjunct) => isFilterToFirst(conjunct, scope, relation.rankedAt));
  const next = filtersRank ? { ...relation, rankedAt: undefined } : relation;
  if (condition.constant === true) return next;
  if (!next.changelog?.isUpserts)
    return { ...next, chain: next.chain.add(filterOperator(condition, next.settings.locate)) };
  // An upsert that fails the condition still replaces its key's row, so it becomes a delete.
  const { name } = next.changelog.rowKind;
  return replaceField(
    next,
    name,
    onlyIf(condition, fieldExpression(name, STRING, node.at), constant(STRING, '-D', node.at)),
  );
}
