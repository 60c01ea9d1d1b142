import type { Reject } from '../../contracts/context.js';
import type { SinkProvider } from '../../contracts/sink.js';
import { joinLines } from '../../formats/lines.js';
import { resolveLocation } from '../../storage/locations.js';
import { openDirectory, visitOldFolder } from './open-directory.js';
import type { RejectsReceipt } from './receipts.js';

/** The JSON is joined by hand, at half the cost of `JSON.stringify`: overlapping input can have most rows rejected. */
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

/** The folder has no owner file and is made only when needed, so queries may share it and users may remove it. */
export function rejectedFolder(folder: string): SinkProvider<RejectsReceipt, readonly Reject[]> {
  return {
    type: 'rejected',
    folder,
    async open(context) {
      const directory = await openDirectory(folder, 'jsonl', context);
      const location = resolveLocation(folder);
      return {
        async stage(epoch, rejects) {
          if (rejects.length === 0) return { files: [] };
          await directory.create();
          const encode = (): Iterable<Uint8Array> => joinLines(rejects.length, (i) => rejectLine(rejects[i]));
          return { ...(await directory.stage(epoch, [{ subfolder: '', encode }])), folder: location };
        },
        async publish(receipt) {
          if (receipt.files.length === 0) return;
          // If the job names another folder now, the last batch's rows would stay hidden in the old one.
          if (receipt.folder !== undefined && receipt.folder !== location && !context.wasPublished)
            await visitOldFolder(receipt.folder, 'where rejected rows used to go', context, (old) =>
              old.publish(receipt),
            );
          await directory.publish(receipt);
        },
        sweep: directory.sweep,
      };
    },
  };
}
