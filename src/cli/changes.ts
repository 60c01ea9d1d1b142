import type { Inference, Roles } from '../contracts/source.js';
import { optionalDuration } from '../stream/chain.js';
import { addDropUnchanged } from '../stream/dedup-steps.js';
import { isMqtt } from './addresses.js';
import { usageError } from './arguments.js';
import { inferredCommand } from './inferred-job.js';
import { inferenceOf } from './input.js';

/** Most devices publish a bare value, with no time, to a topic of their own. */
function withMqttDefaults({ roles: { key, time, value }, time: { format } }: Inference): Roles {
  return {
    key: key.length > 0 ? key : ['$topic'],
    // The time of arrival would not fit a pattern.
    time: time.length > 0 || format !== undefined ? time : ['$timestamp'],
    value,
  };
}

export const changes = inferredCommand({
  name: 'changes',
  usage: 'changes <input…> --value cols [--key cols] [--time cols] [flags]',
  about:
    'Keeps each row whose value differs from the last kept row of its key. An input is a file, a folder, a glob,\n' +
    'kafka://host:port/topic, mqtt://host:port/topic, or - for standard input. With --out, the next run goes on\n' +
    'where this one ends. For MQTT, the defaults are --key $topic and --time $timestamp, and a bare payload is the column value.',
  stepHeading: 'What to compare',
  stepFlags: {
    value: ['cols', 'The columns to compare: a list with commas, or a repeated flag'],
    key: ['cols', 'Compare within these, such as a sensor id'],
    time: ['cols', 'Sort each key by this. A date and a time column are joined'],
    tolerance: ['n', 'A number within n of the last kept one is unchanged'],
    heartbeat: ['duration', 'Keep a row anyway once this has passed, such as 10m'],
    'ignore-nulls': ['', 'Take a null as no reading, and not as a change'],
  },
  examples: [
    'changes readings.csv --key usr --time ts --value tmp',
    'changes incoming/ --key usr --time ts --value tmp --out changes --follow',
    "changes 'mqtt://localhost:1883/sensors/#' --value value --out changes --follow",
  ],
  stepOf(args) {
    const inference = inferenceOf(args);
    const roles = args.inputs.some(isMqtt) ? withMqttDefaults(inference) : inference.roles;
    if (roles.value.length === 0) throw usageError('Name the columns to compare with --value.');
    const tolerance = args.number('tolerance', 0);
    const heartbeat = optionalDuration(args.text('heartbeat'), '--heartbeat');
    const ignoreNulls = args.has('ignore-nulls') || undefined;
    return {
      schema: { ...inference, roles, numericValues: tolerance !== undefined },
      addStep: (chain, { key, value }) => addDropUnchanged(chain, { key, value, tolerance, heartbeat, ignoreNulls }),
    };
  },
});
