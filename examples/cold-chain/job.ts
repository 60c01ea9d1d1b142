// A cold chain as one job: four sources, four outputs, one checkpoint. Run it in this folder:
//
//   npx millrace run job.ts --drain
//   npx millrace show out/alerts
//
// For live input, replace each fromFiles with fromKafka({ brokers, topic }). For a compacted topic of devices, add
// keyColumn: 'dev' and tombstones: 'retired'.
import { avg, count, fromFiles, max, readStream, t, toParquet, tumbling, writeStreams } from 'millrace';

const reading = { ts: t.timestamp(), dev: t.string(), tmp: t.double() };
const device = { dev: t.string(), site: t.string(), limit: t.double(), retired: t.boolean() };
const command = { ts: t.timestamp(), id: t.string(), dev: t.string(), action: t.string() };
const ack = { ts: t.timestamp(), id: t.string() };

const readings = readStream(fromFiles('readings'), reading, { name: 'readings' }).withWatermark('ts', '1m');
const devices = readStream(fromFiles('devices'), device, { name: 'devices' });
// Commands are rare. Without idleAfter, the last one would wait for the next before it counted as unanswered.
const rare = { idleAfter: '5m' } as const;
const commands = readStream(fromFiles('commands'), command, { name: 'commands' }).withWatermark('ts', '1m', rare);
const acks = readStream(fromFiles('acks'), ack, { name: 'acks' }).withWatermark('ts', '1m', rare);

const located = readings
  .lookup(devices, { on: 'dev', deleteWhen: 'retired' })
  .select('ts', 'dev', 'tmp', 'site', 'limit');
const changes = located.dropUnchanged({ key: 'dev', value: 'tmp' });
const alerts = changes.filter(({ tmp, limit }) => limit !== null && tmp > limit);
const statistics = located
  .groupByKey('site')
  .window(tumbling('5m'))
  .aggregate({ readings: count(), mean: avg('tmp'), highest: max('tmp') });
const unanswered = commands
  .join(acks, { on: 'id', within: { before: 0, after: '30s' }, type: 'left' })
  .filter((row) => row.right_ts === null)
  .select('ts', 'id', 'dev', 'action');

export default writeStreams(
  {
    history: changes.to(toParquet('out/history')),
    alerts: alerts.to(toParquet('out/alerts')),
    statistics: statistics.to(toParquet('out/statistics')),
    unanswered: unanswered.to(toParquet('out/unanswered')),
  },
  { checkpoint: 'out/checkpoint', rejected: 'out/rejected' },
);
