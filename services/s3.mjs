// SeaweedFS and MinIO, each as an S3 server with one bucket.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fromCondaForge } from './cache.mjs';
import { demand, findProgram } from './needs.mjs';
import { demandPort, freePort, HOST, startServer, temporaryFolder } from './processes.mjs';

const SEAWEEDFS_VERSION = '4.18';
const MINIO_VERSION = '2025.01.20.14.49.07';
const BUCKET = 'millrace';
const KEYS = { AWS_ACCESS_KEY_ID: 'test', AWS_SECRET_ACCESS_KEY: 'testtest' };
const READY_TRIES = 300;

/** Gives the program. */
export function installS3() {
  demand('seaweedfs');
  return findProgram('weed') ?? join(fromCondaForge('seaweedfs', SEAWEEDFS_VERSION), 'bin/weed');
}

/** Gives the program. */
export function installMinio() {
  demand('minio');
  return findProgram('minio') ?? join(fromCondaForge('minio-server', MINIO_VERSION), 'bin/minio');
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
  return withBucket('SeaweedFS', server, own);
}

/** Like `startS3`. With `uploadsExpireAfter`, such as '3s', it aborts uploads of that age, as it does after a day by default. */
export async function startMinio({ uploadsExpireAfter } = {}) {
  const folder = temporaryFolder('minio');
  const port = await freePort();
  const addresses = ['--address', `${HOST}:${port}`, '--console-address', `${HOST}:${await freePort()}`];
  const env = {
    PATH: process.env.PATH,
    HOME: folder,
    MINIO_ROOT_USER: KEYS.AWS_ACCESS_KEY_ID,
    MINIO_ROOT_PASSWORD: KEYS.AWS_SECRET_ACCESS_KEY,
    MINIO_BROWSER: 'off',
    // It would ask its makers for a newer release.
    MINIO_UPDATE: 'off',
    ...(uploadsExpireAfter && {
      MINIO_API_STALE_UPLOADS_EXPIRY: uploadsExpireAfter,
      MINIO_API_STALE_UPLOADS_CLEANUP_INTERVAL: '500ms',
    }),
  };
  const command = [installMinio(), 'server', ...addresses, join(folder, 'data')];
  return withBucket('MinIO', await startServer({ name: 'MinIO', command, folder, env, ready: /API: http/ }), port);
}

async function withBucket(name, server, port) {
  const url = `http://${HOST}:${port}`;
  const sdk = await import('@aws-sdk/client-s3');
  const credentials = { accessKeyId: KEYS.AWS_ACCESS_KEY_ID, secretAccessKey: KEYS.AWS_SECRET_ACCESS_KEY };
  const client = new sdk.S3Client({ endpoint: url, region: 'us-east-1', forcePathStyle: true, credentials });
  await makeBucket(client, sdk).catch(async (error) => {
    await server.kill();
    throw new Error(`${name} took no object: ${error.message}\n${server.log()}`);
  });
  // Nothing of it is kept, so it need not take its time.
  return { url, bucket: BUCKET, env: settingsFor(url), client, log: server.log, pid: server.pid, stop: server.kill };
}
