// Works out what became of a row on the way to an output, from its verdicts and those of the rows that joins made of it.
import { withCommas } from '../../base/text.js';
import type { RowOrigin } from '../../columns/batch.js';
import type { Outcome } from './explanation.js';
import type { Fate } from './fates.js';
import type { Route } from './routes.js';

const NAMED_MATCHES = 3;
const UNDECIDED: Verdict = ['filtered', ''];

/** A row that has `passed` has come out of its lane. The `status` of a table's row says what it is to its key. */
export type Verdict = readonly [fate: Fate | 'passed', detail: string, status?: string];

/** An input row of the key, or a row that a join has made of one, while the batches are run again. */
export interface Trace {
  readonly id: number;
  readonly batchId: number;
  /** The name of its source. A joined row has none. */
  readonly source: string | undefined;
  readonly origin: RowOrigin | undefined;
  readonly json: string;
  time: number | undefined;
  /** By lane. A function where later batches can still change it. Traces share verdicts, as there may be a million. */
  readonly verdicts: (Verdict | ((trace: Trace) => Verdict) | undefined)[];
  matches?: Match[];
}

/** A row of a join's output, as one of its two parts sees it. */
interface Match {
  readonly lane: number;
  readonly joined: Trace;
  /** The other part's place. Undefined for an outer row that has matched nothing. */
  readonly partner: string | undefined;
}

/** Where a row, or a copy of it, has ended. */
type End = readonly [fate: Fate, detail: string, lane: number];

export function verdictOf(trace: Trace, lane: number): Verdict | undefined {
  const verdict = trace.verdicts[lane];
  return typeof verdict === 'function' ? verdict(trace) : verdict;
}

/** A row that has gone several ways is kept if any copy is, and else held if any is. */
export function rankOf(fate: Fate): number {
  return fate === 'kept' ? 2 : fate === 'held' ? 1 : 0;
}

function matchesOn({ matches = [] }: Trace, { lanes }: Route): Match[] {
  return matches.filter(({ lane }) => lanes.includes(lane));
}

/** `remark` is what an earlier lane has said of the row as it passed. */
function endOf(trace: Trace, route: Route, remark: string): End | undefined {
  const matches = matchesOn(trace, route);
  let best: End | undefined;
  const consider = (end: End | undefined): void => {
    if (end && (!best || (rankOf(end[0]) - rankOf(best[0]) || end[2] - best[2]) >= 0)) best = end;
  };
  let said = remark;
  for (const lane of route.lanes) {
    const [fate, detail] = verdictOf(trace, lane) ?? [];
    if (fate === undefined || detail === undefined) continue;
    if (fate === 'passed') said = detail || said;
    if (fate === 'passed' && lane === route.lanes.at(-1)) return ['kept', said, lane];
    // Once a join has used a row, the rows that it made stand for it.
    if (fate !== 'passed' && !matches.some((match) => match.lane === lane)) consider([fate, detail, lane]);
  }
  for (const { joined } of matches) consider(endOf(joined, route, said));
  return best;
}

/** The partners of a row, in a join and in the joins after it. */
function* partnersOf(trace: Trace, route: Route): Generator<string | undefined> {
  const matches = matchesOn(trace, route);
  for (const { partner } of matches) yield partner;
  for (const { joined } of matches) yield* partnersOf(joined, route);
}

function matchedText(matched: readonly string[], hasUnmatched: boolean): string {
  if (matched.length === 0) return 'matched nothing';
  const more = matched.length > NAMED_MATCHES ? ` and ${withCommas(matched.length - NAMED_MATCHES)} more` : '';
  return `matched ${matched.slice(0, NAMED_MATCHES).join(', ')}${more}${hasUnmatched ? ', and nothing in another join' : ''}`;
}

export function outcomeOf(trace: Trace, route: Route): Outcome {
  const [fate, said] = endOf(trace, route, '') ?? (UNDECIDED as readonly [Fate, string]);
  const statuses = route.lanes.flatMap((lane) => verdictOf(trace, lane)?.[2] ?? []);
  if (!trace.matches && statuses.length === 0) return { fate, detail: said };
  const partners = new Set(partnersOf(trace, route));
  const matched = partners.size > 0 ? [...partners].filter((partner) => partner !== undefined) : undefined;
  const notes = [...(matched ? [matchedText(matched, partners.has(undefined))] : []), ...statuses];
  return { fate, detail: notes.length > 0 ? `${said} (${notes.join('; ')})`.trimStart() : said, matched };
}
