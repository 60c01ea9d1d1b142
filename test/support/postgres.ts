import pg from 'pg';
import { afterAll } from 'vitest';
import { startPostgres } from '../../services/postgres.mjs';

export { startPostgres };

let started: ReturnType<typeof startPostgres> | undefined;

/** This file's PostgreSQL. The first call's options count. */
export function postgres(options = {}) {
  started ??= startPostgres(options);
  return started;
}

/** The server's address with the password in it, as `toPostgres` takes it. `parts` replaces parts of the URL. */
export async function postgresUrl(parts = {}) {
  const { url, password } = await postgres();
  return Object.assign(new URL(url), { password }, parts).href;
}

/** A connection, which the caller ends. */
export async function connect(url?: string) {
  const client = new pg.Client({ connectionString: url ?? (await postgresUrl()) });
  // A test may stop the server under it.
  client.on('error', () => undefined);
  await client.connect();
  return client;
}

/** Runs statements on a connection of their own, and gives the rows of the last. */
export async function postgresSql(text: string, values?: unknown[], url?: string) {
  const client = await connect(url);
  try {
    return [await client.query(text, values)].flat().at(-1).rows;
  } finally {
    await client.end();
  }
}

afterAll(async () => (await started)?.stop());
