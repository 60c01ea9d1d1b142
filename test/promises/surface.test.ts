// What programs rely on. A failure here is a broken promise, unless it only adds: then update the files with `vitest -u`.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';
import { publint } from 'publint';
import { expect, test } from 'vitest';
import { cli, launchCli } from '../support/cli.js';
import { root, scratch, visible } from '../support/folders.js';
import { until } from '../support/running.js';

const textOf = (path) => readFileSync(join(root, path), 'utf8');
const manifest = JSON.parse(textOf('package.json'));
const entries = Object.entries(manifest.exports).filter(([, { types }]) => types);

/** Every declaration that an entry point reaches, without comments. */
function declarationsOf(types) {
  const at = scratch();
  const configObject = {
    projectFolder: root,
    mainEntryPointFilePath: join(root, types),
    compiler: {
      overrideTsconfig: {
        compilerOptions: { module: 'NodeNext', types: ['node'], skipLibCheck: true },
        files: [types],
      },
    },
    dtsRollup: { enabled: true, untrimmedFilePath: at('all.d.ts') },
    newlineKind: 'lf',
  };
  const config = ExtractorConfig.prepare({ configObject, packageJsonFullPath: join(root, 'package.json') });
  Extractor.invoke(config, { messageCallback: (message) => Object.assign(message, { handled: true }) });
  return readFileSync(at('all.d.ts'), 'utf8').replace(/^\s*(\/\*\*.*?\*\/|private [^\n]*)\n/gms, '');
}

test.each(entries)('the types of %s', async (name, { types }) => {
  await expect(declarationsOf(types)).toMatchFileSnapshot(`surface/${name.slice(2) || 'index'}.txt`);
});

test('what each entry point exports at run time', async () => {
  const lines = [];
  for (const [name, entry] of entries)
    lines.push(
      `${name}: ${Object.keys(await import(join(root, entry.default)))
        .sort()
        .join(' ')}\n`,
    );
  await expect(lines.join('')).toMatchFileSnapshot('surface/exports.txt');
});

test('the commands and their flags, which the reference lists too', async () => {
  const commands = (await cli(root, '--help')).stdout.match(/(?<=^ {2})\w+(?= {2})/gm);
  const helps = await Promise.all(commands.map((command) => cli(root, `${command} --help`)));
  const flags = helps.map(({ stdout }) => stdout.match(/(?<=^ {2})--[\w-]+( (?! )\S+)?/gm).sort());
  await expect(
    commands.flatMap((command, i) => flags[i].map((flag) => `${command} ${flag}\n`)).join(''),
  ).toMatchFileSnapshot('surface/flags.txt');
  const reference = textOf('docs/reference.md');
  expect(flags.flat().filter((flag) => !new RegExp(`\`${flag.split(' ')[0]}[ \`]`).test(reference))).toEqual([]);
});

test('the error codes, which the reference lists too', async () => {
  const codes = textOf('src/base/errors.ts').match(/(?<=\| ')[A-Z_]+/g);
  await expect(`${codes.join('\n')}\n`).toMatchFileSnapshot('surface/error-codes.txt');
  expect(codes.filter((code) => !textOf('docs/reference.md').includes(code))).toEqual([]);
});

test('the routes, and the names of the metrics', async () => {
  const at = scratch({ in: '{"id":1}\nbad\n{"id":2}\n' });
  const run = launchCli(at(), 'dedup in --key id --out out --follow --ui 0');
  await until(run, () => visible(at('out')).length > 0);
  const [origin] = /http:\/\/[^/]+/.exec(run.printed.stderr);
  const answers = await Promise.all(['/', '/healthz', '/metrics'].map((path) => fetch(origin + path)));
  const routes = answers.map(
    ({ url, status, headers }) => `${url.slice(origin.length)} ${status} ${headers.get('content-type')}`,
  );
  const metrics = (await answers[2].text()).match(/^# TYPE millrace.*/gm);
  await expect(`${[...routes, ...metrics.sort()].join('\n')}\n`).toMatchFileSnapshot('surface/routes.txt');
});

test('a job on files loads nothing of Kafka, S3, LMDB, ClickHouse, SQL, groups or the dashboard', async () => {
  const at = scratch({ in: '{"id":1}\n' });
  await cli(at(), 'dedup in --key id --out out', '', { NODE_V8_COVERAGE: at('loaded') });
  const scripts = visible(at('loaded')).flatMap(
    (name) => JSON.parse(readFileSync(at(`loaded/${name}`), 'utf8')).result,
  );
  const paths = scripts.flatMap(({ url }) => (url.startsWith('file:') ? fileURLToPath(url) : []));
  // The bundles name each source that they hold.
  const sources = paths.flatMap((path) => readFileSync(path, 'utf8').match(/(?<=^\/\/ )src\/.*/gm) ?? []);
  expect(sources).toContain('src/engine/task.ts');
  const optional =
    /kafkajs|kafka\/client\/connection|aws-sdk|lmdb|@clickhouse|avsc|prom-client|src\/(?:sql|cluster|inspect)\//;
  expect([...paths, ...sources].filter((path) => optional.test(path))).toEqual([]);
});

test('publint finds no fault in the package', async () => {
  expect((await publint({ pkgDir: root, pack: false })).messages).toEqual([]);
});
