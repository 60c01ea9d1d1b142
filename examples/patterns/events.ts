// The input of all these patterns. Each pattern is a stream: add a writeStream to run it, as try.mjs does.
import { fileURLToPath } from 'node:url';
import { fromFiles, type Row, readStream, t } from 'millrace';

export const schema = { ts: t.timestamp(), id: t.string(), part: t.string().nullable(), value: t.double() };
export type Event = Row<typeof schema>;

const folder = fileURLToPath(new URL('events', import.meta.url));

export const events = readStream(fromFiles(folder), schema);
/** Waits five seconds for events that come out of order. */
export const timedEvents = events.withWatermark('ts', '5 seconds');

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
