// Merges what several decoded chunks show about their columns.

import { MAX_COLUMNS } from '../../base/limits.js';
import { matchName } from '../../base/names.js';
import type { Roles } from '../../contracts/source.js';
import type { DateEvidence, DecodedChunk } from '../decoding/chunk.js';
import { pathFilter } from '../decoding/field-finder.js';
import { mergeProfiles, type Profile, type Profiles } from './profile.js';
import { requiredNamesOf, roleNames } from './roles.js';

/** The first chunks whose new fields stay within the limit on columns. The decoder ensures that any one does. */
export function fittingChunks(chunks: readonly DecodedChunk[], columnCount: number): readonly DecodedChunk[] {
  const names = new Set<string>();
  const excess = chunks.findIndex(({ profiles }) => {
    const isFirst = names.size === 0;
    for (const name of profiles.keys()) names.add(name);
    return !isFirst && columnCount + names.size > MAX_COLUMNS;
  });
  return excess < 0 ? chunks : chunks.slice(0, excess);
}

/** Merges the first profiles, without the files that will be rejected whole. Roles match in any letter case. */
export function initialProfiles(chunks: readonly DecodedChunk[], roles: Roles): Profiles {
  const isUsable = ({ hasHeader, profiles }: DecodedChunk): boolean =>
    !hasHeader || requiredNamesOf(roles).every((paths) => [...profiles.keys()].some(pathFilter(paths)));
  const named = roleNames(roles);
  const usable = chunks.filter(isUsable).map((chunk) => ({
    ...chunk,
    profiles: new Map(
      [...chunk.profiles].flatMap(([name, profile]): [string, Profile][] => {
        const role = matchName(name, named) ?? name;
        return role !== name && chunk.profiles.has(role) ? [] : [[role, profile]];
      }),
    ),
  }));
  return mergeChunkProfiles(usable.length > 0 ? usable : chunks);
}

export function mergeChunkProfiles(chunks: readonly DecodedChunk[]): Profiles {
  const merged = new Map<string, Profile>();
  for (const { profiles, hasHeader } of chunks) {
    const earlier = [...merged.keys()].filter((name) => !profiles.has(name));
    for (const [written, profile] of profiles) {
      const name = (hasHeader && !merged.has(written) && matchName(written, earlier)) || written;
      const before = merged.get(name);
      merged.set(name, before ? mergeProfiles(before, profile) : profile);
    }
  }
  return merged;
}

export function mergeDateEvidence(chunks: readonly DecodedChunk[]): Map<string, DateEvidence> {
  const merged = new Map<string, DateEvidence>();
  for (const [name, evidence] of chunks.flatMap((chunk) => [...chunk.dateEvidence])) {
    const { dayFirst = 0, monthFirst = 0, hasAmbiguous } = merged.get(name) ?? {};
    merged.set(name, {
      dayFirst: dayFirst + evidence.dayFirst,
      monthFirst: monthFirst + evidence.monthFirst,
      hasAmbiguous: hasAmbiguous || evidence.hasAmbiguous,
    });
  }
  return merged;
}
