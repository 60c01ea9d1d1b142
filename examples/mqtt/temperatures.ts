// Sensors publish a bare number, such as 21.5, to sensors/<room>. This keeps the readings that have moved by over half a
// degree. It needs `npm install mqtt`.
import { fromMqtt, readStream, t, toParquet } from 'millrace';

const url = process.env.MQTT_URL ?? 'mqtt://localhost:1883';
const reading = {
  ts: t.timestamp().from('$timestamp'),
  room: t.string().from('$topic.1'),
  celsius: t.double().from('value'),
};

export default readStream(fromMqtt({ url, topic: 'sensors/+' }), reading)
  .withEventTime('ts')
  .dropUnchanged({ key: 'room', value: 'celsius', tolerance: 0.5 })
  .writeStream(toParquet('out'));
