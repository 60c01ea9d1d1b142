import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fromCondaForge } from './cache.mjs';
import { demand } from './needs.mjs';
import { freePort, HOST, startServer, temporaryFolder } from './processes.mjs';

const VERSION = '2.0.20';

/** Gives the folder that has `sbin/mosquitto` and `bin/mosquitto_sub`. */
export function installMosquitto() {
  demand('mosquitto');
  return fromCondaForge('mosquitto', VERSION);
}

/** An MQTT broker that lets anyone on this machine in, and keeps nothing across a restart. */
export async function startMosquitto() {
  const folder = temporaryFolder('mosquitto');
  const port = await freePort();
  const file = join(folder, 'mosquitto.conf');
  // By default it drops messages once a subscriber is 1,000 behind.
  writeFileSync(file, `listener ${port} ${HOST}\nallow_anonymous true\nmax_queued_messages 0\nlog_dest stderr\n`);
  const command = [join(installMosquitto(), 'sbin/mosquitto'), '-c', file];
  const server = await startServer({ name: 'mosquitto', command, folder, ready: /version \S+ running/ });
  return { url: `mqtt://${HOST}:${port}`, port, ...server };
}
