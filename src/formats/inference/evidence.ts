// Adds up what several decoded pieces show of their columns.

import { MAX_COLUMNS } from '../../base/limits.js';
import { matchName } from '../../base/names.js';
import type { Roles } from '../../contracts/source.js';
import type { DateEvidence, DecodedChunk } from '../decoding/chunk.js';
import { leadsTo } from '../decoding/field-finder.js';
import { mergeProfiles, type Profile, type Profiles } from './profile.js';
import { requiredOf, roleNames } from './roles.js';

/** The first pieces whose new fields fit beside the `known` columns. The decoder has seen to it that any one does. */
export function fittingChunks(pieces: readonly DecodedChunk[], known: number): readonly DecodedChunk[] {
  const names = new Set<string>();
  const excess = pieces.findIndex(({ profiles }) => {
    const isFirst = names.size === 0;
    for (const name of profiles.keys()) names.add(name);
    return !isFirst && known + names.size > MAX_COLUMNS;
  });
  return excess < 0 ? pieces : pieces.slice(0, excess);
}

/** Leaves out files that will be rejected whole, and takes a role's name in another letter case for that role. */
export function firstProfiles(pieces: readonly DecodedChunk[], roles: Roles): Profiles {
  const isUsable = ({ hasHeader, profiles }: DecodedChunk): boolean =>
    !hasHeader || requiredOf(roles).every((paths) => [...profiles.keys()].some(leadsTo(paths)));
  const named = roleNames(roles);
  const usable = pieces.filter(isUsable).map((piece) => ({
    ...piece,
    profiles: new Map(
      [...piece.profiles].flatMap(([name, profile]): [string, Profile][] => {
        const role = matchName(name, named) ?? name;
        return role !== name && piece.profiles.has(role) ? [] : [[role, profile]];
      }),
    ),
  }));
  return mergeAll(usable.length > 0 ? usable : pieces);
}

export function mergeAll(pieces: readonly DecodedChunk[]): Profiles {
  const merged = new Map<string, Profile>();
  for (const { profiles, hasHeader } of pieces) {
    const earlier = [...merged.keys()].filter((name) => !profiles.has(name));
    for (const [own, profile] of profiles) {
      const name = (hasHeader && !merged.has(own) && matchName(own, earlier)) || own;
      const before = merged.get(name);
      merged.set(name, before ? mergeProfiles(before, profile) : profile);
    }
  }
  return merged;
}

export function mergeDates(pieces: readonly DecodedChunk[]): Map<string, DateEvidence> {
  const merged = new Map<string, DateEvidence>();
  for (const [name, own] of pieces.flatMap((piece) => [...piece.dates])) {
    const { dayFirst = 0, monthFirst = 0, hasDoubts } = merged.get(name) ?? {};
    merged.set(name, {
      dayFirst: dayFirst + own.dayFirst,
      monthFirst: monthFirst + own.monthFirst,
      hasDoubts: hasDoubts || own.hasDoubts,
    });
  }
  return merged;
}
