// `npm run services`: a Kafka broker and an S3 server on their usual ports, until stopped. Their data goes with them.
import { startKafka } from './kafka.mjs';
import { missing } from './needs.mjs';
import { startS3 } from './s3.mjs';

// An npm that is killed passes no signal on.
const parent = process.ppid;
setInterval(() => process.ppid !== parent && process.exit(1), 500).unref();

try {
  const kafka = await startKafka({ port: 9092 });
  console.error(`Kafka listens on ${kafka.address}.`);
  // Kafka is of use without it.
  const s3 = missing('seaweedfs') ? undefined : await startS3({ port: 8333 });
  console.error(
    s3
      ? `S3 listens on ${s3.url}, with the bucket ${s3.bucket}, the key test and the secret testtest.`
      : `There is no S3 server. ${missing('seaweedfs')}`,
  );
  console.error('Stop with Ctrl-C.');
  console.log('ready');
  // The servers alone keep this process alive, so running out of work means that they have died.
  process.once('beforeExit', () => {
    console.error(`Kafka has stopped:\n${kafka.log()}`);
    process.exitCode = 1;
  });
} catch (error) {
  console.error(error.message);
  process.exit(1);
}
