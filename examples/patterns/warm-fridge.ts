// Raises one alarm when a fridge has been above 8 degrees for ten minutes.
import { t } from 'millrace';
import { MINUTE, timedEvents } from './events.js';

const ALARM_AFTER = 10 * MINUTE;

export const alarms = timedEvents.groupByKey('id').transformWithState(
  {
    onRows(_id, readings, context) {
      const warmSince = context.value<number>('warmSince');
      for (const { ts, value } of readings) {
        const since = warmSince.get();
        if (value > 8 && since === undefined) {
          warmSince.update(ts);
          context.setTimer(ts + ALARM_AFTER);
        } else if (value <= 8 && since !== undefined) {
          warmSince.remove();
          context.deleteTimer(since + ALARM_AFTER);
        }
      }
    },
    onTimer: (id, at) => [{ id, warmSince: at - ALARM_AFTER }],
  },
  { clock: 'event', ordered: true, output: { id: t.string(), warmSince: t.timestamp() } },
);
