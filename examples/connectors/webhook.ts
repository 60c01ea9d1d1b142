// Posts each batch of changes to a webhook. While that is down or answers 503, the batch waits in the checkpoint.
import { defineSink, fromFiles, type Row, readStream, t } from 'millrace';

const url = process.env.WEBHOOK_URL ?? 'http://localhost:8080/changes';
const reading = { ts: t.timestamp(), usr: t.string(), tmp: t.double() };

const webhook = defineSink<Row<typeof reading>>({
  name: 'webhook',
  open: ({ queryId, task = '', signal }) => ({
    async write(rows, batchId) {
      // A batch can come twice. A receiver that drops repeats of this key gets each row exactly once.
      const headers = { 'content-type': 'application/json', 'idempotency-key': `${queryId}/${task}/${batchId}` };
      const { ok, status } = await fetch(url, { method: 'POST', headers, body: JSON.stringify(rows), signal });
      if (ok) return;
      throw Object.assign(new Error(`the webhook answered ${status}`), {
        refused: [400, 422].includes(status),
        fatal: [401, 403, 404, 413].includes(status),
      });
    },
  }),
});

export default readStream(fromFiles('readings'), reading)
  .withEventTime('ts')
  .dropUnchanged({ key: 'usr', value: 'tmp' })
  .writeStream(webhook, { checkpoint: 'webhook_checkpoint' });
