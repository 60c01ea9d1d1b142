import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { fromCondaForge } from './cache.mjs';
import { demand } from './needs.mjs';
import { demandPort, freePort, HOST, startServer, temporaryFolder } from './processes.mjs';

const VERSION = '2.0.20';

/** Gives the folder that has `sbin/mosquitto` and `bin/mosquitto_sub`. */
export function installMosquitto() {
  demand('mosquitto');
  return fromCondaForge('mosquitto', VERSION);
}

/** Writes `ca.pem`, and `server.pem` and `server.key` for this machine. mosquitto reads no Java key store. */
function makePemCertificates(folder) {
  const openssl = join(installMosquitto(), 'bin/openssl');
  const make = (name, words) => {
    const common = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 30 -keyout ${name}.key -out ${name}.pem`;
    execFileSync(openssl, `${common} ${words}`.split(' '), { cwd: folder, stdio: 'pipe' });
  };
  make('ca', '-subj /CN=millrace-test-ca');
  make('server', `-subj /CN=localhost -CA ca.pem -CAkey ca.key -addext subjectAltName=IP:${HOST},DNS:localhost`);
}

function loginSettings(folder, { username, password }) {
  const file = join(folder, 'passwords');
  execFileSync(join(installMosquitto(), 'bin/mosquitto_passwd'), ['-c', '-b', file, username, password]);
  return [`password_file ${file}`];
}

/**
 * An MQTT broker on this machine. By default it lets anyone in, queues without limit, and keeps nothing across a restart.
 *
 * - `persistence`: sessions and their queues outlast `stop`, which saves them. `kill` loses what came since the last stop.
 * - `login`: `{ username, password }`, and nobody else gets in.
 * - `tls`: the result also has `tlsUrl`, and the authority's PEM as `ca` and in `caFile`.
 * - `window`: the most unacknowledged messages of a client that names no limit itself. 20 by default, and 0 is no limit.
 * - `settings`: more lines for mosquitto.conf.
 */
export async function startMosquitto({ port, persistence, login, tls, window = 20, settings = [] } = {}) {
  const folder = temporaryFolder('mosquitto');
  if (port) await demandPort(port);
  port ??= await freePort();
  const lines = [
    // Started by root, it would otherwise become a user who cannot read the folder.
    `user ${userInfo().username}`,
    'log_dest stderr',
    // By default it drops messages once a subscriber is 1,000 behind.
    'max_queued_messages 0',
    `max_inflight_messages ${window}`,
    'set_tcp_nodelay true',
    ...(login ? loginSettings(folder, login) : ['allow_anonymous true']),
    ...(persistence ? ['persistence true', `persistence_location ${folder}/`] : []),
    ...settings,
    `listener ${port} ${HOST}`,
  ];
  let secure;
  if (tls) {
    makePemCertificates(folder);
    const [tlsPort, caFile] = [await freePort(), join(folder, 'ca.pem')];
    lines.push(`listener ${tlsPort} ${HOST}`, `certfile ${folder}/server.pem`, `keyfile ${folder}/server.key`);
    secure = { tlsUrl: `mqtts://${HOST}:${tlsPort}`, ca: readFileSync(caFile, 'utf8'), caFile };
  }
  const file = join(folder, 'mosquitto.conf');
  writeFileSync(file, `${lines.join('\n')}\n`);
  const command = [join(installMosquitto(), 'sbin/mosquitto'), '-c', file];
  const server = await startServer({ name: 'mosquitto', command, folder, ready: /version \S+ running/ });
  return { url: `mqtt://${HOST}:${port}`, port, folder, ...secure, ...server };
}
