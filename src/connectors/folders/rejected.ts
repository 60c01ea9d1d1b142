import type { Reject } from '../../contracts/context.js';
import type { SinkProvider } from '../../contracts/sink.js';
import { joinLines } from '../../formats/lines.js';
import { isS3, resolveLocation } from '../../storage/locations.js';
import { openStaging, visitOldFolder } from './open-staging.js';
import type { Staged } from './staging.js';

/** Format 1 has no `folder`. */
type Receipt = Staged & { readonly folder?: string };

/** Joined by hand, at half the cost of stringifying an object: an input that overlaps rejects most of its rows. */
export function rejectLine({ kind, reason, origin, raw, values }: Reject): string {
  const position =
    origin && !Number.isNaN(origin.line) ? `{"source":${JSON.stringify(origin.source)},"line":${origin.line}}` : 'null';
  let line = `{"kind":"${kind}","reason":${JSON.stringify(reason)},"position":${position}`;
  const envelope = kind === 'gap' ? undefined : origin?.envelopeAt?.(origin.line);
  if (envelope) line += `,${JSON.stringify(envelope).slice(1, -1)}`;
  if (raw !== undefined) line += `,"raw":${JSON.stringify(raw)}`;
  if (values !== undefined) line += `,"values":${values}`;
  return `${line}}`;
}

/** It has no owner and is made only when needed, so queries may share it and users may remove it. */
export function rejectedFolder(folder: string): SinkProvider<Receipt, readonly Reject[]> {
  return {
    type: 'rejected',
    folder,
    async open(context) {
      const staging = await openStaging(folder, 'jsonl', context);
      const location = resolveLocation(folder);
      return {
        async stage(epoch, rejects): Promise<Receipt> {
          if (rejects.length === 0) return { files: [] };
          if (!isS3(folder)) await context.disk.makeFolder(folder);
          const encode = (): Iterable<Uint8Array> => joinLines(rejects.length, (i) => rejectLine(rejects[i]));
          return { ...(await staging.stage(epoch, [{ subfolder: '', encode }])), folder: location };
        },
        async publish(receipt) {
          if (receipt.files.length === 0) return;
          // If the job names another folder now, the last batch's rows would stay hidden in the old one.
          if (receipt.folder !== undefined && receipt.folder !== location && !context.wasPublished)
            await visitOldFolder(receipt.folder, 'where rejected rows used to go', context, (old) =>
              old.publish(receipt),
            );
          await staging.publish(receipt);
        },
        sweep: (batchId) => staging.discard([], batchId),
      };
    },
  };
}
