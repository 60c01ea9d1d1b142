import { fromKafka, readStream, t, toKafka } from 'millrace';

const topic = { brokers: 'localhost:9092', topic: 'devices' };
const schema = { id: t.string(), gone: t.boolean(), maybe: t.boolean().nullable() };
const stream = readStream(fromKafka({ ...topic, topic: ['a', 'b'], tombstones: 'gone' }), schema);
declare const unknownName: string;

stream.writeStream(toKafka(topic));
stream.writeStream(toKafka({ ...topic, keyColumn: 'id', deleteWhen: 'gone' }));
stream.writeStream([toKafka({ ...topic, keyColumn: 'id', deleteWhen: 'maybe' })]);
stream.writeStream(toKafka({ ...topic, keyColumn: unknownName, deleteWhen: unknownName }));
// @ts-expect-error There is no such key column.
stream.writeStream(toKafka({ ...topic, keyColumn: 'di', deleteWhen: 'gone' }));
// @ts-expect-error There is no such column.
stream.writeStream(toKafka({ ...topic, keyColumn: 'id', deleteWhen: 'goen' }));
// @ts-expect-error The column is not boolean.
stream.writeStream(toKafka({ ...topic, keyColumn: 'gone', deleteWhen: 'id' }));
// @ts-expect-error A sink has one topic.
toKafka({ ...topic, topic: ['a', 'b'] });
