import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { QUICK_START } from './jvm.mjs';
import { HOST } from './processes.mjs';

/** Makes a key store with a certificate for this machine, signed by a new authority whose PEM is `ca`. */
export async function makeCertificates(folder, password) {
  const keystore = join(folder, 'server.p12');
  const common = ['-keystore', keystore, '-storepass', password, ...QUICK_START.map((flag) => `-J${flag}`)];
  const keytool = (words) => promisify(execFile)('keytool', [...words.split(' '), ...common]);
  const generate = '-genkeypair -keyalg EC -startdate -1d -validity 30';
  await keytool(`${generate} -alias ca -dname CN=millrace-test-ca -ext bc:c`);
  await keytool(`${generate} -alias server -dname CN=localhost -signer ca -ext san=ip:${HOST},dns:localhost`);
  const { stdout: ca } = await keytool('-exportcert -rfc -alias ca');
  // With two keys in the store, the server might present the wrong one.
  await keytool('-delete -alias ca');
  return { keystore, ca };
}
