// Between two runs, a job's sources may be added, reordered and renamed.
import { freeName } from '../base/names.js';
import { listOf, quote } from '../base/text.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { mismatch } from '../checkpoint/faults.js';
import { isLogged } from '../checkpoint/log-files.js';
import { MAIN_ID, type SourceRef, type StoredSource } from '../checkpoint/records.js';
import { isSameSource, wasFileSource } from '../checkpoint/source-identity.js';
import { folderName } from '../checkpoint/state-files.js';
import { DEFAULT_SOURCE } from '../contracts/source.js';
import { type Graph, operatorsOf } from './graph.js';
import type { IdentifiedSource, OpenSource } from './open-source.js';
import type { SourcePlan } from './plan.js';

/** `folder` is the checkpoint's. */
export function identifySources(plans: readonly SourcePlan[], folder: string): IdentifiedSource[] {
  return plans.flatMap((plan) =>
    (plan.source.parts ?? [plan.source]).map((source) => ({ ...plan, source, identity: source.identify(folder) })),
  );
}

/** The stored source that each of `sources` is. An unfinished batch is given up if only it has a source that the job lacks. */
export async function findStored(
  sources: readonly IdentifiedSource[],
  checkpoint: Checkpoint,
  deliversEarly: boolean,
): Promise<(SourceRef | undefined)[]> {
  const { last, unfinished } = checkpoint;
  const planned = unfinished?.entry;
  const committed = last?.sources ?? [];
  const stored = [...new Map([...(planned?.sources ?? []), ...committed].map((each) => [each.id, each])).values()];
  const matches = matchSources(sources, stored);
  const lost = stored.filter((each) => !matches.includes(each));
  if (lost.length === 0) return matches;
  // The delivery of a batch of one row is not noted.
  const mayBeDelivered = unfinished?.isDelivered || (deliversEarly && (planned?.size?.rows ?? 0) <= 1);
  const missed = lost.find((each) => committed.includes(each as StoredSource));
  if (missed || !planned || isLogged(planned) || (last && mayBeDelivered)) {
    const unmatched = sources.filter((_, i) => !matches[i]);
    throw sourceMismatch(checkpoint.storage.locate(''), missed ?? lost[0], unmatched);
  }
  // Nothing depends on the entry yet, so it must not stand in the way of a corrected run.
  if (last) checkpoint.reopenEntry();
  else await checkpoint.discardEntry();
  return matchSources(sources, committed);
}

/** A table that is added on a source which has been read would lack its earlier rows. */
export function checkNewTables(graph: Graph, sources: readonly OpenSource[], { last, storage }: Checkpoint): void {
  for (const { state, tableSources } of operatorsOf(graph)) {
    if (!last || !tableSources || last.operators.some(({ name }) => name === state?.name)) continue;
    const read = sources.find(
      ({ plan, stored, isPushed }) => tableSources.includes(plan.name) && stored?.readerState && !isPushed,
    );
    if (!read) continue;
    throw mismatch(
      storage.locate(''),
      `${state?.name} is new, and would lack the rows that have been read from ${quote(read.plan.name)}`,
      'Read that table again as a source of another name (a second readStream, or in SQL a second CREATE TABLE)',
    );
  }
}

/**
 * Finds the stored source that each of `sources` is: by name and identity, or else by identity alone if that leaves no
 * doubt. A source that is new gets none.
 */
export function matchSources<T extends SourceRef>(
  sources: readonly IdentifiedSource[],
  stored: readonly T[],
): (T | undefined)[] {
  const matches = sources.map((): T | undefined => undefined);
  const candidatesOf = ({ identity }: T): number[] =>
    sources.flatMap((source, i) => (!matches[i] && isSameSource(identity, source.identity) ? i : []));
  for (const each of stored) {
    const named = candidatesOf(each).find((i) => sources[i].name === each.name);
    if (named !== undefined) matches[named] = each;
  }
  for (const each of stored.filter((other) => !matches.includes(other))) {
    const candidates = candidatesOf(each);
    if (candidates.length === 1) matches[candidates[0]] = each;
  }
  return matches;
}

/** The stored sources keep their ids. */
export function refsOf(sources: readonly IdentifiedSource[], matches: readonly (SourceRef | undefined)[]): SourceRef[] {
  const taken = new Set(matches.flatMap((match) => match?.id ?? []));
  return sources.map(({ name, identity }, i) => {
    const isMain = (sources.length === 1 || name === DEFAULT_SOURCE) && !taken.has(MAIN_ID);
    const isPart = sources.some((other, at) => at !== i && other.name === name);
    const id =
      matches[i]?.id ?? (isMain && !isPart ? MAIN_ID : freeName(folderName(isPart ? identity[0] : name), taken));
    taken.add(id);
    return { id, name, identity };
  });
}

/** The error for a stored source that the job no longer has. `unmatched` are the job's sources that are not stored. */
function sourceMismatch(location: string, lost: SourceRef, unmatched: readonly IdentifiedSource[]): Error {
  const [was] = lost.identity;
  const alike = unmatched.filter(({ identity }) => isSameSource(lost.identity, identity));
  if (alike.length > 1)
    return mismatch(
      location,
      `its source ${quote(lost.name)} was ${was}, and that could be any of ${listOf(alike.map(({ name }) => name))}`,
      `Give that one the name ${quote(lost.name)}`,
    );
  const now = unmatched.find(({ name }) => name === lost.name) ?? (unmatched.length === 1 ? unmatched[0] : undefined);
  const source = lost.name === DEFAULT_SOURCE ? 'its source' : `its source ${quote(lost.name)}`;
  if (!now) return mismatch(location, `${source} was ${was}, which this job does not read`);
  const areFiles = wasFileSource(lost.identity) && now.source.type === 'files';
  return mismatch(
    location,
    `${source} was ${was}, and is now ${now.identity[0]}`,
    areFiles ? 'Read from a folder or glob to add files over time' : undefined,
  );
}
