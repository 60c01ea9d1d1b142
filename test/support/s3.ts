import { GetObjectCommand, ListMultipartUploadsCommand, paginateListObjectsV2 } from '@aws-sdk/client-s3';
import { afterAll, beforeAll, vi } from 'vitest';
import { startS3 } from '../../services/s3.mjs';
import { save, scratch } from './folders.js';
import { uniqueName } from './services.js';

/** In a `describe`: an S3 server, which this process and those that it starts are then set to use. */
export function useS3() {
  const s3 = {
    server: undefined,
    newPlace: () => `s3://millrace/${uniqueName()}`,
    async keys(place) {
      const [Prefix, keys] = [prefixOf(place), []];
      for await (const page of paginateListObjectsV2({ client: s3.server.client }, { Bucket: 'millrace', Prefix }))
        keys.push(...(page.Contents ?? []).map(({ Key }) => Key.slice(Prefix.length)));
      return keys;
    },
    async uploads(place) {
      const request = new ListMultipartUploadsCommand({ Bucket: 'millrace', Prefix: prefixOf(place) });
      return ((await s3.server.client.send(request)).Uploads ?? []).map(({ Key }) => Key);
    },
    /** Copies what a reader sees into a folder, and gives that. */
    async download(place) {
      const at = scratch();
      for (const name of (await s3.keys(place)).filter((key) => !key.startsWith('.') && !key.endsWith('/'))) {
        const { Body } = await s3.server.client.send(
          new GetObjectCommand({ Bucket: 'millrace', Key: prefixOf(place) + name }),
        );
        save(at(name), await Body.transformToByteArray());
      }
      return at();
    },
  };
  beforeAll(async () => {
    s3.server = await startS3();
    for (const [name, value] of Object.entries(s3.server.env)) vi.stubEnv(name, value);
  }, 120_000);
  afterAll(() => s3.server?.stop());
  return s3;
}

export const prefixOf = (place) => `${place.replace('s3://millrace/', '')}/`;
