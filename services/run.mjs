// `npm run services`: Kafka, S3, mosquitto and PostgreSQL on their usual ports, until stopped. Their data goes with them.
import { startKafka } from './kafka.mjs';
import { startMosquitto } from './mosquitto.mjs';
import { missing } from './needs.mjs';
import { startPostgres } from './postgres.mjs';
import { startS3 } from './s3.mjs';

/** Each has a name, what it needs of the machine, how to start it, and how to say where it listens. */
const SERVICES = [
  ['Kafka', 'java', () => startKafka({ port: 9092 }), ({ address }) => address],
  [
    'S3',
    'seaweedfs',
    () => startS3({ port: 8333 }),
    ({ url, bucket }) => `${url}, with the bucket ${bucket}, the key test and the secret testtest`,
  ],
  ['mosquitto', 'mosquitto', () => startMosquitto({ port: 1883 }), ({ url }) => url],
  [
    'PostgreSQL',
    'postgres',
    () => startPostgres({ port: 5432 }),
    ({ url, password }) => `${url}, with the password ${password}`,
  ],
];

// An npm that is killed passes no signal on.
const parent = process.ppid;
setInterval(() => process.ppid !== parent && process.exit(1), 500).unref();

// Each is of use without the others, so one that cannot start is only reported.
const started = [];
for (const [name, need, start, addressOf] of SERVICES) {
  try {
    if (missing(need)) throw new Error(missing(need));
    const server = await start();
    started.push([name, server]);
    console.error(`${name} listens on ${addressOf(server)}.`);
  } catch (error) {
    console.error(`${name} is not started. ${error.message}`);
  }
}
if (started.length === 0) process.exit(1);
console.error('Stop with Ctrl-C.');
console.log('ready');
// The servers alone keep this process alive, so running out of work means that they have died.
process.once('beforeExit', () => {
  for (const [name, server] of started) console.error(`${name} has stopped:\n${server.log()}`);
  process.exitCode = 1;
});
