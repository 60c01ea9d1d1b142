// node record.mjs [part of a name…]: runs the scripts on real Flink, and writes answers.json. It needs a JDK and Maven.
import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { javaClasspath } from '../../../services/cache.mjs';
import { QUICK_START } from '../../../services/jvm.mjs';
import { temporaryFolder } from '../../../services/processes.mjs';
import { here, scripts } from './scripts.mjs';

const folder = temporaryFolder('flink');
const parts = process.argv.slice(2);
const names = [...scripts.keys()].filter((name) => parts.length === 0 || parts.some((part) => name.includes(part)));

/** SET is a command of Flink's client. And Flink has no tables in memory, so those are files. */
function forFlink(name, index) {
  const statements = scripts
    .get(name)
    .replace(/^--.*/gm, '')
    .match(/\s*EXECUTE STATEMENT SET.*?^END;$|.*?;$/gms)
    .map((text) => text.trim().slice(0, -1));
  const settings = Object.fromEntries(
    statements.flatMap((text) => (text.startsWith('SET') ? [text.match(/(?<=^SET '|= ')[^']*/g)] : [])),
  );
  const others = statements
    .filter((text) => !text.startsWith('SET'))
    .map((text, i) =>
      /^CREATE TABLE(?!.*\) WITH \()/s.test(text)
        ? `${text} WITH ('connector' = 'filesystem', 'format' = 'json', 'path' = 'table-${i}')`
        : text,
    )
    .map((text) => text.replace(/(?<='path' = ')/, `${join(folder, String(index))}/`));
  cpSync(here('data'), join(folder, String(index)), { recursive: true });
  return { settings, statements: others.slice(0, -1), query: others.at(-1) };
}

writeFileSync(join(folder, 'scripts.json'), JSON.stringify(names.map(forFlink)));
const args = [
  ...QUICK_START,
  '--add-opens=java.base/java.util=ALL-UNNAMED',
  '-cp',
  javaClasspath(here('recorder')),
  'Recorder',
  join(folder, 'scripts.json'),
];
const lines = execFileSync('java', args, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'ignore'] })
  .split('\n')
  .filter((line) => line.startsWith('{'));
const answers = {
  ...JSON.parse(readFileSync(here('answers.json'), 'utf8')),
  ...Object.fromEntries(names.map((name, i) => [name, JSON.parse(lines[i])])),
};
const entries = [...scripts.keys()].map(
  (name) => `${JSON.stringify(name)}: ${JSON.stringify(answers[name], ['error', 'columns', 'changes'])}`,
);
writeFileSync(here('answers.json'), `{\n${entries.join(',\n')}\n}\n`);
