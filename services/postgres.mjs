import { execFile } from 'node:child_process';
import { chownSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { fromCondaForge } from './cache.mjs';
import { makeCertificates } from './certificates.mjs';
import { demand } from './needs.mjs';
import { demandPort, freePort, HOST, startServer, temporaryFolder } from './processes.mjs';

const VERSION = '17.10';
const USERNAME = 'millrace';
const PASSWORD = 'millrace-secret';
const DATABASE = 'postgres';
const NOBODY = { uid: 65534, gid: 65534 };

const execute = promisify(execFile);

/** Gives the folder that has `bin/postgres` and `bin/psql`. */
export function installPostgres() {
  demand('postgres');
  return fromCondaForge('postgresql', VERSION);
}

/** Replaces the folder that is compiled into a program, as conda does. Conda leaves room for a long one after each. */
function relocate(path, from, to) {
  const program = readFileSync(path);
  for (let at = program.indexOf(`${from}/`); at >= 0; at = program.indexOf(`${from}/`, at + 1)) {
    const end = program.indexOf(0, at);
    program.write(`${program.toString('utf8', at, end).replaceAll(from, to)}\0`, at);
  }
  // The file may be a link to the one in the cache.
  rmSync(path);
  writeFileSync(path, program, { mode: 0o755 });
}

/** PostgreSQL does not run as root, and no other user can reach a cache in root's home. So that user gets a copy. */
async function copyForNobody(home, folder) {
  const copy = join(folder, 'env');
  const parts = ['bin', 'lib', 'share'].map((part) => join(home, part));
  mkdirSync(copy);
  await execute('cp', ['-al', ...parts, copy]).catch(() => execute('cp', ['-af', ...parts, copy]));
  for (const name of ['postgres', 'initdb']) relocate(join(copy, 'bin', name), home, copy);
  chownSync(folder, NOBODY.uid, NOBODY.gid);
  return copy;
}

/** Gives the PEM of an authority, and that of a key with a certificate for this machine. */
async function makeServerKey(home, folder) {
  const { keystore, ca } = await makeCertificates(folder, PASSWORD);
  const flags = ['pkcs12', '-in', keystore, '-passin', `pass:${PASSWORD}`, '-nodes'];
  return { ca, pem: (await execute(join(home, 'bin/openssl'), flags)).stdout };
}

/**
 * A server with one superuser, who logs in with a password. `url` has the user and the database, but no password.
 * With `tls`, it also takes encrypted connections, and `ca` is the PEM of its certificate's authority.
 */
export async function startPostgres({ port: given, tls = false } = {}) {
  const installed = installPostgres();
  if (given !== undefined) await demandPort(given);
  const port = given ?? (await freePort());
  const folder = temporaryFolder('postgres');
  const user = process.getuid?.() === 0 ? NOBODY : undefined;
  const home = user ? await copyForNobody(installed, folder) : installed;
  const writeSecret = (name, text) => {
    writeFileSync(join(folder, name), text, { mode: 0o600 });
    if (user) chownSync(join(folder, name), user.uid, user.gid);
    return join(folder, name);
  };
  const env = { PATH: process.env.PATH, TZ: 'UTC', OPENSSL_CONF: '/dev/null' };
  const data = join(folder, 'data');
  const login = ['--username', USERNAME, '--pwfile', writeSecret('password', PASSWORD), '--auth', 'scram-sha-256'];
  const flags = ['--pgdata', data, '--encoding', 'UTF8', '--no-locale', '--no-sync', ...login];
  const [key] = await Promise.all([
    tls ? makeServerKey(installed, folder) : undefined,
    execute(join(home, 'bin/initdb'), flags, { cwd: folder, env, ...user }),
  ]);
  const pem = key && writeSecret('server.pem', key.pem);
  const settings = {
    listen_addresses: HOST,
    port,
    unix_socket_directories: '',
    // A server that is killed would leave its files in /dev/shm.
    dynamic_shared_memory_type: 'mmap',
    // A process that is busy with a statement would outlive a killed server for as long as that takes.
    client_connection_check_interval: 500,
    ...(pem && { ssl: 'on', ssl_cert_file: pem, ssl_key_file: pem }),
  };
  const command = [join(home, 'bin/postgres'), '-D', data, ...Object.entries(settings).map(([k, v]) => `--${k}=${v}`)];
  const ready = /ready to accept connections/;
  // On SIGTERM it would wait for its clients to leave.
  const server = await startServer({ name: 'PostgreSQL', command, folder, env, user, ready, stopSignal: 'SIGINT' });

  /** The processes of a killed server end by themselves once they notice, and until then no new one can start. */
  async function start() {
    for (let attempt = 0; ; attempt++) {
      try {
        return await server.start();
      } catch (error) {
        if (attempt === 300 || !error.message.includes('is still in use')) throw error;
        await sleep(100);
      }
    }
  }

  const url = `postgres://${USERNAME}@${HOST}:${port}/${DATABASE}`;
  return { ...server, start, url, port, username: USERNAME, password: PASSWORD, database: DATABASE, ca: key?.ca };
}
