import { fromFiles, readStream, t } from 'millrace';

export const command = { id: t.string().nullable(), ts: t.timestamp(), text: t.string() };
export const ack = { id: t.string().nullable(), ts: t.timestamp(), code: t.int() };
export const source = (name, schema) => readStream(fromFiles(name), schema, { name });
export const commands = source('commands', command).withWatermark('ts', 0);
export const acks = source('acks', ack).withWatermark('ts', 0);
export const sent = (ts, id = 'a', text = 'on') => ({ id, ts, text });
export const acked = (ts, id = 'a', code = 200) => ({ id, ts, code });
