import { expect, test } from 'vitest';
import { MillraceError } from '../../../src/base/errors.js';
import { SegmentStore } from '../../../src/connectors/folders/row-buffer.js';

test('waiting rows are given up if their segment is missing, but not if its server cannot be reached', async () => {
  const warnings = [];
  const salvage = (read) =>
    new SegmentStore(
      { location: 's3://b/out', read },
      { warn: (_, text) => warnings.push(text) },
      { overrideHint: () => '' },
    ).salvage({
      since: 0,
      segments: [['segment', 10, 0]],
    });
  const outage = new MillraceError('CONNECTION_FAILED', 'S3 cannot be reached.');
  await expect(salvage(() => Promise.reject(outage))).rejects.toBe(outage);
  expect(await salvage(async () => undefined)).toBeUndefined();
  expect(warnings).toEqual([
    's3://b/out/segment is missing, and held rows that waited for rollAfter. The query goes on without them.',
  ]);
});
