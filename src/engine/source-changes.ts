// Between two runs, a job's sources may be added, reordered and renamed.
import { freeName } from '../base/names.js';
import { listOf, quote } from '../base/text.js';
import { mismatch } from '../checkpoint/faults.js';
import { MAIN_ID, type SourceRef } from '../checkpoint/records.js';
import { isSameSource, wasFileSource } from '../checkpoint/source-identity.js';
import { folderName } from '../checkpoint/state-files.js';
import { DEFAULT_SOURCE } from '../contracts/source.js';
import type { SourcePlan } from './plan.js';

/** A source that has one reader, so each topic of a list is one. */
export interface IdentifiedSource extends SourcePlan {
  readonly identity: readonly string[];
}

/** `folder` is the checkpoint's. */
export function identifySources(plans: readonly SourcePlan[], folder: string): IdentifiedSource[] {
  return plans.flatMap((plan) =>
    (plan.source.parts ?? [plan.source]).map((source) => ({ ...plan, source, identity: source.identify(folder) })),
  );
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
export function sourceMismatch(location: string, lost: SourceRef, unmatched: readonly IdentifiedSource[]): Error {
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
