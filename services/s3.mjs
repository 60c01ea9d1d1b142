// SeaweedFS, as an S3 server with one bucket.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { cached, run } from './cache.mjs';
import { demand, findProgram } from './needs.mjs';
import { demandPort, freePort, HOST, startServer, temporaryFolder } from './processes.mjs';

const VERSION = '4.18';
const BUCKET = 'millrace';
const KEYS = { AWS_ACCESS_KEY_ID: 'test', AWS_SECRET_ACCESS_KEY: 'testtest' };
const READY_TRIES = 300;

/** Gives the program. */
export function installS3() {
  demand('seaweedfs');
  const install = (folder) => {
    const flags = ['--yes', '--quiet', '--override-channels', '--channel', 'conda-forge'];
    run(folder, findProgram('micromamba'), 'create', ...flags, '--prefix', join(folder, 'env'), `seaweedfs=${VERSION}`);
  };
  return findProgram('weed') ?? join(cached(`seaweedfs-${VERSION}`, install), 'env/bin/weed');
}

/** The settings with which a client looks nowhere but at `url`. */
export const settingsFor = (url) => ({
  ...KEYS,
  AWS_ENDPOINT_URL: url,
  AWS_ENDPOINT_URL_S3: url,
  AWS_REGION: 'us-east-1',
  AWS_EC2_METADATA_DISABLED: 'true',
});

/** The server listens before it can store anything. */
async function makeBucket(client, { CreateBucketCommand, DeleteObjectCommand, PutObjectCommand }) {
  for (let tries = 1; ; tries++) {
    try {
      await client.send(new CreateBucketCommand({ Bucket: BUCKET })).catch((error) => {
        if (!error.name.startsWith('BucketAlready')) throw error;
      });
      await client.send(new PutObjectCommand({ Bucket: BUCKET, Key: 'ready', Body: 'ready' }));
      return await client.send(new DeleteObjectCommand({ Bucket: BUCKET, Key: 'ready' }));
    } catch (error) {
      if (tries === READY_TRIES) throw error;
      await sleep(100);
    }
  }
}

/** `env` holds the variables for a client. Its data lasts until this process ends. */
export async function startS3({ port } = {}) {
  const program = installS3();
  if (port) await demandPort(port);
  const folder = temporaryFolder('s3');
  const own = port ?? (await freePort());
  const flags = { 's3.port': own, 's3.port.grpc': await freePort(), 's3.port.iceberg': 0 };
  for (const part of ['master', 'volume', 'filer'])
    for (const kind of ['port', 'port.grpc']) flags[`${part}.${kind}`] = await freePort();
  const command = [
    program,
    '-logtostderr=true',
    'server',
    '-s3',
    // Without both, it leaves loopback.
    `-ip=${HOST}`,
    `-ip.bind=${HOST}`,
    '-master.telemetry=false',
    `-dir=${folder}`,
    '-master.volumeSizeLimitMB=256',
    '-volume.max=200',
    '-volume.preStopSeconds=0',
    ...Object.entries(flags).map(([name, value]) => `-${name}=${value}`),
  ];
  const env = { PATH: process.env.PATH, HOME: folder, ...KEYS };
  const server = await startServer({ name: 'SeaweedFS', command, folder, env, ready: /Start Seaweed S3 API Server/ });
  const url = `http://${HOST}:${own}`;
  const sdk = await import('@aws-sdk/client-s3');
  const credentials = { accessKeyId: KEYS.AWS_ACCESS_KEY_ID, secretAccessKey: KEYS.AWS_SECRET_ACCESS_KEY };
  const client = new sdk.S3Client({ endpoint: url, region: 'us-east-1', forcePathStyle: true, credentials });
  await makeBucket(client, sdk).catch(async (error) => {
    await server.kill();
    throw new Error(`SeaweedFS took no object: ${error.message}\n${server.log()}`);
  });
  // Nothing of it is kept, so it need not take its time.
  return { url, bucket: BUCKET, env: settingsFor(url), client, log: server.log, pid: server.pid, stop: server.kill };
}
