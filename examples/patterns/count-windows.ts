// The mean of every three readings of a sensor.
import { events } from './events.js';

export const means = events
  .withEventTime('ts')
  .groupByKey('id')
  .transformWithState({
    *onRows(_id, readings, context) {
      const waiting = context.list<number>('waiting');
      for (const reading of readings) {
        waiting.append(reading.value);
        const values = waiting.get();
        if (values.length < 3) continue;
        yield { ...reading, value: values.reduce((a, b) => a + b) / values.length };
        waiting.clear();
      }
    },
  });
