import { MillraceError } from '../../base/errors.js';
import type { Reject } from '../../contracts/context.js';
import type { RejectSink, SinkContext } from '../../contracts/sink.js';
import { joinLines } from '../../formats/lines.js';
import { isS3, resolveLocation } from '../../storage/locations.js';
import { openStaging } from './open-staging.js';
import { isUnlocked, type Staged } from './staging.js';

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

/** The job names another folder now, and the last batch's rows would stay hidden in the old one. */
async function publishInOldFolder(folder: string, staged: Staged, context: SinkContext): Promise<void> {
  try {
    await (await openStaging(folder, 'jsonl', context)).publish(staged);
  } catch (error) {
    // A bucket that has gone is a reason to name another folder, and must not stop the job for good.
    if (!(error instanceof MillraceError) || context.stopping.aborted) throw error;
    context.warn(
      'old-rejected',
      `${folder}, where rejected rows used to go, cannot be checked for unpublished rows. ${error.message}`,
    );
  }
}

/** It has no owner and is made only when needed, so queries may share it and users may remove it. */
export function rejectedFolder(folder: string): RejectSink {
  return {
    type: 'rejected',
    folder,
    async open(context) {
      const staging = await openStaging(folder, 'jsonl', context);
      const sweeps = isUnlocked(folder, context);
      let published: unknown;
      const publish = async (receipt: unknown): Promise<void> => {
        const staged = receipt as Staged;
        if (staged.files.length > 0 && receipt !== published) await staging.publish(staged);
        published = receipt;
      };
      const last = context.receipt as Receipt | undefined;
      if (last?.folder !== undefined && last.folder !== resolveLocation(folder) && !context.interrupted)
        await publishInOldFolder(last.folder, last, context);
      if (last) await publish(last);
      if (!sweeps && (context.interrupted || !last)) await staging.discard([]);
      return {
        async stage(epoch, rejects): Promise<Receipt> {
          if (rejects.length === 0) return { files: [] };
          if (!isS3(folder)) await context.disk.makeFolder(folder);
          const encode = (): Iterable<Uint8Array> => joinLines(rejects.length, (i) => rejectLine(rejects[i]));
          return { ...(await staging.stage(epoch, [{ subfolder: '', encode }])), folder: resolveLocation(folder) };
        },
        publish,
        sweep: sweeps ? (batchId) => staging.discard([], batchId) : undefined,
      };
    },
  };
}
