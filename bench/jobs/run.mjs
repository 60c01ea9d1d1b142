// node run.mjs <job> <input> <output> <batch rows> [trigger]: as SparkPeer. STATE_STORE names the store,
// and UI_PORT the port of a dashboard. The input of bands-lookup is two folders, listed as in PATH: readings and devices.
import { delimiter, join } from 'node:path';
import {
  avg,
  count,
  fromFiles,
  fromKafka,
  max,
  readStream,
  t,
  toDelta,
  toParquet,
  tumbling,
  writeStreams,
} from 'millrace';

const [name, input, output, batchRows, trigger] = process.argv.slice(2);
const [, brokers, topic] = /^kafka:\/\/(.+)\/(.+)/.exec(input) ?? [];
const source = topic ? fromKafka({ brokers, topic }) : fromFiles(input);
const reading = { ts: t.timestamp(), usr: t.string(), tmp: t.double() };
const readings = readStream(source, reading);
const events = readStream(source, { id: t.string(), ts: t.timestamp(), amount: t.double() });
const options = {
  trigger: trigger ? Number(trigger) : 'availableNow',
  batchRows: Number(batchRows),
  stateStore: process.env.STATE_STORE,
  ui: process.env.UI_PORT ? Number(process.env.UI_PORT) : undefined,
};

const changesOf = (stream) =>
  stream.groupByKey('usr').flatMapGroupsWithState(function* (_user, readings, state) {
    for (const reading of readings) {
      if (reading.tmp !== state.get()) yield reading;
      state.update(reading.tmp);
    }
  });
const write = (stream) => stream.writeStream(toParquet(output), options);

const jobs = {
  bands: () => write(changesOf(readings.withEventTime('ts'))),
  'bands-delta': () => changesOf(readings.withEventTime('ts')).writeStream(toDelta(output), options),
  'bands-lookup'() {
    const [readings, devices] = input.split(delimiter).map((folder) => fromFiles(folder));
    const device = { usr: t.string(), site: t.string(), maxTmp: t.double() };
    const enriched = readStream(readings, reading, { name: 'readings' })
      .withEventTime('ts')
      .lookup(readStream(devices, device, { name: 'devices' }), { on: 'usr' });
    return write(changesOf(enriched));
  },
  'bands-three'() {
    const changes = changesOf(readings.withEventTime('ts'));
    const outputs = {
      all: changes.to(toParquet(output)),
      fevers: changes.filter(({ tmp }) => tmp >= 100).to(toParquet(`${output}_fevers`)),
      times: changes.select('usr', 'ts').to(toParquet(`${output}_times`)),
    };
    return writeStreams(outputs, { ...options, checkpoint: `${output}_checkpoint` });
  },
  ids: () => write(events.withWatermark('ts', '10 minutes').dropDuplicatesWithinWatermark('id')),
  distinct: () => write(events.dropDuplicates('id')),
  join() {
    const read = (name, columns) =>
      readStream(
        fromFiles(join(input, name)),
        { ts: t.timestamp(), id: t.string(), ...columns },
        { name },
      ).withWatermark('ts', '10 seconds');
    const commands = read('commands', { dev: t.string(), command: t.string() });
    const acks = read('acks', { status: t.string() });
    return write(commands.join(acks, { on: 'id', within: { before: 0, after: '20 seconds' } }));
  },
  windows: () =>
    write(
      readings
        .withWatermark('ts', '10 seconds')
        .groupByKey('usr')
        .window(tumbling('1 minute'))
        .aggregate({ n: count(), mean: avg('tmp'), top: max('tmp') }),
    ),
};

const query = await jobs[name]().start();
query.progress$.subscribe((progress) => console.log(JSON.stringify(progress)));
await query.awaitTermination();
