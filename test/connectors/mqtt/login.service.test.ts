import { once } from 'node:events';
import { createServer } from 'node:net';
import { inspect } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { freePort } from '../../../services/processes.mjs';
import { isLong } from '../../support/effort.js';
import { allText } from '../../support/folders.js';
import { failure } from '../../support/jobs.js';
import { copyJob, setUp, valuesOf } from '../../support/mqtt.js';
import { describeWith } from '../../support/services.js';

const login = { username: 'ada', password: 'correct-horse' };
const errorOf = (url, source) =>
  copyJob(url)
    .follow(source)
    .catch((error) => error);

async function otherServer(onConnection) {
  const [port, server] = [
    await freePort(),
    createServer((socket) => onConnection(socket.on('error', () => undefined))),
  ];
  await once(server.listen(port, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return `mqtt://127.0.0.1:${port}`;
}

describeWith('mosquitto', 'the address and login of fromMqtt', () => {
  test('a login over TLS works, and its password is not stored', async () => {
    const { broker, device, job } = await setUp({ login, tls: true });
    const source = { ...login, url: broker.tlsUrl, ssl: { ca: broker.ca } };
    await job.once(source);
    await device.send('s/a', 1);
    // ssl alone asks for TLS too.
    const run = await job.once({ ...source, url: broker.tlsUrl.replace('mqtts', 'mqtt') });
    expect(valuesOf(run)).toEqual([1]);
    expect(allText(job.at()) + run.warnings).not.toContain(login.password);
  });

  test('each mistake fails within seconds, also in a query that would keep running, and says which it is', async () => {
    const { broker, proxy } = await setUp({ login, tls: true, proxy: { version5: 'refused' } });
    const wrong = { username: 'ada', password: 'hunter2' };
    const closed = `127.0.0.1:${await freePort()}`;
    const web = await otherServer((socket) => socket.end('HTTP/1.1 400 Bad Request\r\n\r\n'));
    const cases = [
      [broker.url, wrong, failure('ACCESS_DENIED', 'refused the login of "ada"')],
      [proxy.url, wrong, failure('ACCESS_DENIED', 'refused the login of "ada"')],
      [broker.url, {}, failure('ACCESS_DENIED', /refused a client with no login.*MILLRACE_MQTT_USERNAME/s)],
      [`mqtt://${closed}`, wrong, failure('CONNECTION_FAILED', /cannot be reached.*ECONNREFUSED.*Check the address/s)],
      [web, wrong, failure('CONNECTION_FAILED', 'its answer is not MQTT')],
      [broker.tlsUrl, wrong, failure('CONNECTION_FAILED', /TLS to the MQTT broker.*certificate.*MILLRACE_MQTT_CA/s)],
      [broker.tlsUrl.replace('mqtts', 'mqtt'), wrong, failure('CONNECTION_FAILED', 'TLS (mqtts://)')],
      [broker.url.replace('mqtt', 'mqtts'), wrong, failure('CONNECTION_FAILED', 'TLS on this port')],
    ];
    const errors = await Promise.all(cases.map(([url, source]) => errorOf(url, source)));
    expect(errors.map(({ code, message }) => ({ code, message }))).toEqual(cases.map(([, , expected]) => expected));
    expect(inspect(errors, { depth: 10, showHidden: true })).not.toContain('hunter2');
  });

  test.runIf(isLong)('a server that says nothing is given up', async () => {
    const silent = await otherServer((socket) => socket.resume());
    expect(await errorOf(silent)).toMatchObject(failure('CONNECTION_FAILED', 'it does not answer'));
  });
});
