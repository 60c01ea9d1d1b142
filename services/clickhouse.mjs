// The real ClickHouse engine, as chDB embeds it, behind the HTTP front in clickhouse.py.
import { join } from 'node:path';
import { cached, run } from './cache.mjs';
import { demand } from './needs.mjs';
import { freePort, HOST, here, startServer, temporaryFolder } from './processes.mjs';

const VERSION = '26.11.1';
const USERNAME = 'millrace';
const PASSWORD = 'millrace-secret';

/** Gives a Python that has the engine. */
export function installClickHouse() {
  const home = cached(`chdb-core-${VERSION}`, (folder) => {
    demand('python');
    run(folder, 'python3', '-m', 'venv', '.');
    // Its dependencies are large, and serve only data frames.
    const flags = ['--quiet', '--disable-pip-version-check', '--no-deps'];
    run(folder, join(folder, 'bin/pip'), 'install', ...flags, `chdb-core==${VERSION}`);
  });
  return join(home, 'bin/python');
}

export async function startClickHouse() {
  const python = installClickHouse();
  const folder = temporaryFolder('clickhouse');
  const port = await freePort();
  const command = [python, here('clickhouse.py'), HOST, String(port), join(folder, 'data'), USERNAME, PASSWORD];
  const server = await startServer({ name: 'ClickHouse', command, folder });
  return { url: `http://${HOST}:${port}`, username: USERNAME, password: PASSWORD, ...server };
}
