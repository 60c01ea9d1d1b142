// Meters publish Protobuf to meters/<name>. This stores each reading once, though MQTT may deliver it twice.
// It needs `npm install mqtt protobufjs`. The same `decode` works in fromKafka.
import { fromMqtt, readStream, t, toParquet } from 'millrace';
import protobuf from 'protobufjs';

const { root } = protobuf.parse(`
  syntax = "proto3";
  message Reading {
    int64 id = 1;
    int64 millis = 2;
    double watts = 3;
  }
`);
const Reading = root.lookupType('Reading');

const url = process.env.MQTT_URL ?? 'mqtt://localhost:1883';
const reading = {
  meter: t.string().from('$topic.1'),
  id: t.bigint(),
  ts: t.timestamp({ unit: 'ms' }).from('millis'),
  watts: t.double(),
};

export default readStream(fromMqtt({ url, topic: 'meters/+', decode: (bytes) => Reading.decode(bytes) }), reading)
  .deduplicate({ key: ['meter', 'id'], within: '1 day' })
  .writeStream(toParquet('out'));
