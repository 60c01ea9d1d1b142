// The programs that the services need from the machine, and what to say when one is not there.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

/** Also looks where packages put servers, which is often not on an ordinary user's path. */
export function findProgram(name) {
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin', '/usr/local/sbin', '/opt/homebrew/sbin'];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

function hasJava() {
  const { stdout } = spawnSync('java', ['--version'], { encoding: 'utf8' });
  return Number(stdout?.match(/\d+/)?.[0]) >= 17 && ['javac', 'keytool', 'mvn'].every(findProgram);
}

const NEEDS = {
  java: {
    isMet: hasJava,
    advice: 'Install a JDK of version 17 or later, and Maven (on Debian: apt install default-jdk-headless maven).',
  },
  python: {
    isMet: () => spawnSync('python3', ['-c', 'import ensurepip']).status === 0,
    advice: 'Install Python 3 with its venv module (on Debian: apt install python3-venv).',
  },
  seaweedfs: {
    isMet: () => ['weed', 'micromamba'].some(findProgram),
    advice: 'Install SeaweedFS, so that weed is on the PATH, or micromamba, which fetches it from conda-forge.',
  },
  minio: {
    isMet: () => ['minio', 'micromamba'].some(findProgram),
    advice: 'Install MinIO, so that minio is on the PATH, or micromamba, which fetches it from conda-forge.',
  },
  // Debian 12's mosquitto ignores a client's window after the first acknowledgements, which hides stalls.
  mosquitto: {
    isMet: () => findProgram('micromamba') !== undefined,
    advice: 'Install micromamba, which fetches mosquitto from conda-forge.',
  },
  postgres: {
    isMet: () => findProgram('micromamba') !== undefined,
    advice: 'Install micromamba, which fetches PostgreSQL from conda-forge.',
  },
};

/** Says what to install, or gives undefined if the machine has it. */
export const missing = (need) => (NEEDS[need].isMet() ? undefined : NEEDS[need].advice);

export function demand(need) {
  const advice = missing(need);
  if (advice) throw new Error(advice);
}
