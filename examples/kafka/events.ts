import { t } from 'millrace';

export const brokers = [process.env.KAFKA_BROKERS ?? 'localhost:9092'];
export const event = { event_id: t.string(), ts: t.timestamp(), name: t.string(), amount: t.double().nullable() };
