import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { fromFiles, readStream, t, toPostgres } from 'millrace';
import { onTestFinished } from 'vitest';
import { realEnvironment } from '../../src/engine/process.js';
import { append, jsonLines, readLines, scratch } from './folders.js';
import { postgres, postgresUrl, postgresSql as sql } from './postgres.js';
import { uniqueName } from './services.js';

export const STAGED = 'checkpoint/staged/postgres-0';

/** `more` is further statements, in which `$t` stands for the table. */
export async function newTable(columns = 'n bigint', more = '') {
  const table = uniqueName();
  await sql(`CREATE TABLE ${table} (${columns}) ${more.replaceAll('$t', table)}`);
  return table;
}

export const rowsIn = (table, url?: string) =>
  sql(`SELECT to_json(whole) AS json FROM (SELECT * FROM ${table} ORDER BY 1) whole`, undefined, url).then((rows) =>
    rows.map(({ json }) => json),
  );

export const numbersIn = async (table, url?: string) => (await rowsIn(table, url)).map(({ n }) => n);

/** The statement that an error advises. */
export const statementIn = ({ message }) => /run: (.*)/.exec(message)[1];

/** A job from the file `in.jsonl` to a table, which can be run again and again. */
export async function copying(rows, sinkOptions = {}, schema = { n: t.int() }) {
  const at = scratch({ 'in.jsonl': typeof rows === 'string' ? rows : jsonLines(rows) });
  const usual = { url: await postgresUrl(), table: uniqueName(), ...sinkOptions };
  const job = (options = {}, writeOptions = {}) =>
    readStream(fromFiles(at('in.jsonl')), schema).writeStream(toPostgres({ ...usual, ...options }), {
      trigger: 'availableNow',
      checkpoint: at('checkpoint'),
      rejected: at('rejected'),
      ...writeOptions,
    });
  const add = (more) => append(at('in.jsonl'), jsonLines(more));
  return { at, job, add, table: usual.table, rejected: () => readLines(at('rejected')) };
}

/** A machine that runs `action` before a disk call on a path that contains `part`. */
export function before(call, part, action) {
  const { disk } = realEnvironment;
  const wrapped = async (path, ...rest) => {
    if (path.includes(part)) await action();
    return disk[call](path, ...rest);
  };
  return { disk: { ...disk, [call]: wrapped } };
}

const powerCut = () => Promise.reject(new Error('power cut'));
export const dyingAt = (call, part) => before(call, part, powerCut);
/** The batch is committed in the checkpoint, and not yet in the table. */
export const dyingBeforePublish = () => dyingAt('read', STAGED);
/** The batch is in the table, and still staged. */
export const dyingAfterPublish = () => dyingAt('remove', `${STAGED}/0.`);

/**
 * Stands before the server. `meddle` gets each piece that a client sends. It may give `'hold'`, after which nothing
 * passes until `release`, or `'cut'`, which passes the piece on and hangs up as the answer comes.
 */
export async function proxy(meddle) {
  const { port } = await postgres();
  const sockets = [];
  let release: () => void;
  const released = new Promise<void>((resolve) => {
    release = resolve;
  });
  const server = createServer(async (client) => {
    const upstream = connect(port, '127.0.0.1');
    let isCut = false;
    for (const socket of [client, upstream]) sockets.push(socket.setNoDelay().on('error', () => undefined));
    upstream.on('data', (answer) => (isCut ? client.destroy() : client.write(answer))).on('close', () => client.end());
    client.on('close', () => upstream.end());
    client.on('data', async (piece) => {
      const verdict = meddle(piece.toString('latin1'));
      isCut ||= verdict === 'cut';
      if (verdict === 'hold') {
        client.pause();
        await released;
        client.resume();
      }
      upstream.write(piece);
    });
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return { url: await postgresUrl({ port: server.address().port }), release };
}
