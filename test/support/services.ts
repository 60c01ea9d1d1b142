import { randomBytes } from 'node:crypto';
import { afterAll, beforeAll, describe, inject, test } from 'vitest';
import { installClickHouse, startClickHouse } from '../../services/clickhouse.mjs';
import { startJavaTool } from '../../services/java-tool.mjs';
import { installMosquitto } from '../../services/mosquitto.mjs';
import { missing } from '../../services/needs.mjs';
import { installPostgres } from '../../services/postgres.mjs';
import { installMinio, installS3 } from '../../services/s3.mjs';
import { parseLines } from './folders.js';

export { startKafka } from '../../services/kafka.mjs';
export { startMosquitto } from '../../services/mosquitto.mjs';
export { startSchemaRegistry } from '../../services/schema-registry.mjs';
export { startClickHouse, startJavaTool };

const NEEDS = {
  kafka: 'java',
  clickhouse: 'python',
  mosquitto: 'mosquitto',
  postgres: 'postgres',
  s3: 'seaweedfs',
  minio: 'minio',
};
type Service = keyof typeof NEEDS;

/** The broker that the service tests share. A test that stops a broker starts one of its own. */
export const kafka = inject('kafka');

/** A `describe` that is skipped where its services cannot run, except in CI, where it fails. */
export function describeWith(services: Service | Service[], name: string, body: () => void) {
  const wanted = [services].flat();
  const advice = wanted.flatMap((service) => missing(NEEDS[service]) ?? []).join(' ');
  if (!advice) {
    describe(name, () => {
      // The first download can take longer than a test may.
      if (wanted.includes('clickhouse')) beforeAll(() => void installClickHouse(), 900_000);
      if (wanted.includes('s3')) beforeAll(() => void installS3(), 900_000);
      if (wanted.includes('minio')) beforeAll(() => void installMinio(), 900_000);
      if (wanted.includes('mosquitto')) beforeAll(() => void installMosquitto(), 900_000);
      if (wanted.includes('postgres')) beforeAll(() => void installPostgres(), 900_000);
      body();
    });
  } else if (process.env.CI) {
    test(name, () => {
      throw new Error(`These tests may not be skipped in CI. ${advice}`);
    });
  } else {
    // Past the console, whose output a reporter may hide.
    process.stderr.write(`\n!!! SKIPPED: ${name}. ${advice}\n`);
    describe.skip(name, body);
  }
}

/** A name for a topic, group, transactional id or table that no other test has. */
export const uniqueName = (prefix = 'test') => `${prefix}_${randomBytes(6).toString('hex')}`;

let tool: ReturnType<typeof startJavaTool> | undefined;
let database: ReturnType<typeof startClickHouse> | undefined;

/** This file's Java tool, on the shared broker. */
export function javaTool() {
  tool ??= startJavaTool(kafka?.address);
  return tool;
}

/** This file's ClickHouse. */
export function clickHouse() {
  database ??= startClickHouse();
  return database;
}

/** From now on, this file's ClickHouse is of that version. */
export async function useClickHouse(version: string) {
  await (await database)?.kill();
  database = startClickHouse(version);
  await database;
}

export async function clickHouseSql(query) {
  const { url, username, password } = await clickHouse();
  const headers = { 'X-ClickHouse-User': username, 'X-ClickHouse-Key': password };
  const response = await fetch(`${url}/?default_format=JSONEachRow`, { method: 'POST', headers, body: query });
  if (!response.ok) throw new Error(await response.text());
  return parseLines(await response.text());
}

/** Makes a topic on the shared broker, and gives its name. */
export async function newTopic(options = {}) {
  const topic = uniqueName('topic');
  await javaTool().createTopic(topic, options);
  return topic;
}

afterAll(() => Promise.all([tool?.stop(), database?.then((server) => server.kill())]));
