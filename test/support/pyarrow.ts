import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { cached, run } from '../../services/cache.mjs';
import { isLong } from './effort.js';

/** The readers are a download of several hundred megabytes. */
export const skipsPython = !process.env.CI && !isLong;

// DuckDB loads only an extension of its own version.
const DUCKDB = ['duckdb', 'duckdb-extensions', 'duckdb-extension-delta'].map((name) => `${name}==1.5.5`);
const PACKAGES = ['pyarrow', 'pandas', 'polars', 'deltalake==1.8.0', ...DUCKDB];

/** Runs a Python that has pyarrow, pandas, Polars, deltalake and DuckDB, and gives what it prints. */
export function python(...args) {
  const home = cached('python-readers', (folder) => {
    run(folder, 'python3', '-m', 'venv', '.');
    run(folder, join(folder, 'bin/pip'), 'install', '--quiet', ...PACKAGES);
  });
  return execFileSync(join(home, 'bin/python'), args.map(String), {
    encoding: 'utf8',
    stdio: 'pipe',
    maxBuffer: 2 ** 28,
  });
}
