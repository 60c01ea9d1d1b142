// node bands-producer.mjs [seconds]. Five bands each send a reading a second, for ever by default.
// It needs `npm install kafkajs`.
import { setTimeout as sleep } from 'node:timers/promises';
import kafkajs from 'kafkajs';

const { Kafka, Partitioners, logLevel } = kafkajs;
const kafka = new Kafka({ brokers: [process.env.KAFKA_BROKERS ?? 'localhost:9092'], logLevel: logLevel.NOTHING });
const producer = kafka.producer({ createPartitioner: Partitioners.DefaultPartitioner });
const bands = ['ada', 'bo', 'cy', 'di', 'ed'].map((usr) => ({ usr, tmp: 98 }));

await producer.connect();
for (let left = Number(process.argv[2] ?? Number.POSITIVE_INFINITY); left > 0; left--) {
  for (const band of bands) if (Math.random() < 0.2) band.tmp = 97 + Math.floor(4 * Math.random());
  const ts = new Date().toISOString();
  // The key keeps a band's readings in one partition, and so in order.
  const messages = bands.map((band) => ({ key: band.usr, value: JSON.stringify({ ts, ...band }) }));
  await producer.send({ topic: 'bands', messages });
  await sleep(1000);
}
await producer.disconnect();
