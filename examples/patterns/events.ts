// The input of all these patterns. Each is a stream: add a writeStream to run it.
import { fromFiles, type Row, readStream, t } from 'millrace';

export const schema = { ts: t.timestamp(), id: t.string(), part: t.string().nullable(), value: t.double() };
export type Event = Row<typeof schema>;

export const events = readStream(fromFiles('events'), schema);
/** Waits five seconds for events that come out of order. */
export const timedEvents = events.withWatermark('ts', '5 seconds');

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
