// What can become of a row. It imports nothing, since the dashboard's page reads it too.

export const FATES = ['kept', 'repeat', 'held', 'filtered', 'late', 'rejected'] as const;
export type Fate = (typeof FATES)[number];
