// Fitness bands report their wearer's temperature every second. This keeps the readings in which it has changed.
import { fromKafka, type GroupState, readStream, t, toParquet } from 'millrace';

const brokers = [process.env.KAFKA_BROKERS ?? 'localhost:9092'];
const reading = { ts: t.timestamp(), usr: t.string(), tmp: t.double() };

export default readStream(fromKafka({ brokers, topic: 'bands' }), reading)
  .withEventTime('ts')
  .groupByKey('usr')
  .flatMapGroupsWithState(function* (_user, readings, state: GroupState<number>) {
    for (const reading of readings) {
      if (reading.tmp !== state.get()) yield reading;
      state.update(reading.tmp);
    }
  })
  .writeStream(toParquet('out'), { trigger: '5 seconds' });
