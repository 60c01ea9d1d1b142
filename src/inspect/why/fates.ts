// What can become of a row. This file imports nothing, since the dashboard's page uses it too.

export const FATES = ['kept', 'repeat', 'held', 'filtered', 'unmatched', 'late', 'rejected'] as const;
export type Fate = (typeof FATES)[number];
