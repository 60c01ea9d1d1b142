/** `npm run test:long` and `npm run fuzz` run the same tests as `npm test` does, for longer. */
export const isLong = import.meta.env.MODE === 'long';

export const effort = (quick, long) => (isLong ? long : quick);
