// Keeps a fitness band's reading only if its temperature differs from that user's previous one.
import { fromFiles, type GroupState, readStream, t, toParquet } from 'millrace';

const reading = { ts: t.timestamp(), usr: t.string(), tmp: t.double() };

export default readStream(fromFiles('readings'), reading)
  .withEventTime('ts')
  .groupByKey('usr')
  .flatMapGroupsWithState(function* (_user, readings, state: GroupState<number>) {
    for (const reading of readings) {
      if (reading.tmp !== state.get()) yield reading;
      state.update(reading.tmp);
    }
  })
  .writeStream(toParquet('changes'), { trigger: '1 second' });
