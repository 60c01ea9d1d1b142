// Sensors publish JSON to sensors/<id>. This keeps the readings that have moved by over half a degree.
// It needs `npm install mqtt rxjs`.
import { fromObservable, readStream, t, toParquet } from 'millrace';
import mqtt from 'mqtt';
import { Observable } from 'rxjs';

// Rows are safe once their batch is planned. Messages that were acknowledged before that are lost in a crash.
const messages$ = new Observable<Buffer>((subscriber) => {
  const client = mqtt.connect(process.env.MQTT_URL ?? 'mqtt://localhost:1883', {
    clientId: 'millrace-example',
    clean: false,
  });
  client.on('message', (_topic, payload) => subscriber.next(payload));
  // The client connects again by itself.
  client.on('error', (error) => console.error(`MQTT: ${error.message}`));
  client.subscribe('sensors/+', { qos: 1 }, (error) =>
    error ? subscriber.error(error) : console.error('Subscribed.'),
  );
  return () => client.end();
});

export default readStream(fromObservable(messages$), { ts: t.timestamp(), sensor: t.string(), celsius: t.double() })
  .withEventTime('ts')
  .dropUnchanged({ key: 'sensor', value: 'celsius', tolerance: 0.5 })
  .writeStream(toParquet('out'));
