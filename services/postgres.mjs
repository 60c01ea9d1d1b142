import { fromCondaForge } from './cache.mjs';
import { demand } from './needs.mjs';

const VERSION = '17.10';

/** Gives the folder that has `bin/postgres` and `bin/psql`. */
export function installPostgres() {
  demand('postgres');
  return fromCondaForge('postgresql', VERSION);
}
