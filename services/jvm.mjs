import { javaClasspath } from './cache.mjs';
import { here, temporaryFolder } from './processes.mjs';

/** These runs are short and share the machine, so a quick start matters more than peak speed. */
export const QUICK_START = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-XX:-UsePerfData'];

/** The command that runs a class of kafka/. */
export const jvm = (main, ...args) => [
  'java',
  ...QUICK_START,
  '-Xms96m',
  '-Xmx768m',
  // The codecs unpack their native libraries there, and a killed JVM leaves them behind.
  `-Djava.io.tmpdir=${temporaryFolder('jvm')}`,
  '-Djava.net.preferIPv4Stack=true',
  '-Dorg.slf4j.simpleLogger.defaultLogLevel=warn',
  '-cp',
  javaClasspath(here('kafka')),
  main,
  ...args,
];
