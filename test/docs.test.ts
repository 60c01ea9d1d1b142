import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { bin, launch } from './support/cli.js';
import { root, save, scratch } from './support/folders.js';

const pages = [
  'README.md',
  ...readdirSync(join(root, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const textOf = (page) => readFileSync(join(root, page), 'utf8');
const blocksOf = (page) => [...textOf(page).matchAll(/^```(sh|console|ts|js)\n(.*?)^```/gms)];

function project() {
  const at = scratch({ 'readings/bands.jsonl': readFileSync(join(root, 'examples/readings/bands.jsonl')) });
  mkdirSync(at('node_modules'));
  symlinkSync(root, at('node_modules/millrace'), 'junction');
  for (const name of ['rxjs', 'protobufjs'])
    symlinkSync(join(root, 'node_modules', name), at(`node_modules/${name}`), 'junction');
  return at;
}

const shell = (command, at) =>
  launch(['sh', '-c', command.replace(/^(npx )?millrace /, `"${process.execPath}" "${bin}" `)], at()).ended;

async function expectRows(command, at) {
  expect(await shell(command, at), command).toMatchObject({
    status: 0,
    ...(command.includes('millrace state')
      ? { stdout: expect.stringContaining('dropUnchanged') }
      : { stderr: expect.stringMatching(/^(These are the first )?[1-9]\d* rows/m) }),
  });
}

/** Hides what differs between runs: the time that a run took, and the attempt id in the name of an output file. */
const repeatable = (text) => text.replace(/\d+\.\d\d s\./g, 'N s.').replace(/(part-\d+)-[\da-f]{8}/g, '$1-ID');

/** How each kind of fenced block is checked. The blocks of a page run in order, in one folder. */
const checks = {
  /** Commands, each of which must report rows. */
  async sh(code, at) {
    for (const command of code.trim().split('\n')) await expectRows(command, at);
  },
  /** Commands after `$ `, each followed by all that it prints. A `cat` of a file that does not exist yet creates it. */
  async console(code, at) {
    for (const [, command, shown] of code.matchAll(/^\$ (.*)\n((?:(?!\$ ).*\n)*)/gm)) {
      const [, file] = /^cat ([^\s*]+)$/.exec(command) ?? [];
      if (file && !existsSync(at(file))) {
        save(at(file), shown);
        continue;
      }
      const { status, stdout } = await shell(`${command} 2>&1`, at);
      expect(repeatable(stdout), command).toBe(repeatable(shown));
      expect(status === 0, command).toBe(!/\[[A-Z_]+\]$/m.test(shown));
    }
  },
  /** A job for `millrace run`. */
  async ts(code, at, index) {
    save(at(`${index}.mts`), code);
    await expectRows(`millrace run ${index}.mts --once`, at);
  },
  /** A program whose `// Prints:` comments give its output. */
  async js(code, at, index) {
    save(at(`${index}.mjs`), code);
    const stdout = [...code.matchAll(/\/\/ Prints: (.*\n)/g)].map(([, line]) => line).join('');
    const result = await launch([process.execPath, `${index}.mjs`], at()).ended;
    expect(result, code + result.stderr).toMatchObject({ status: 0, stdout });
  },
};

test.each(pages.filter((page) => blocksOf(page).length > 0))('the code in %s runs', async (page) => {
  const at = project();
  for (const [index, [, language, code]] of blocksOf(page).entries()) await checks[language](code, at, index);
});

test('every link leads to a file, and to a heading of it', () => {
  const anchorsOf = (page) =>
    [...textOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = [...pages, 'CONTRIBUTING.md', 'CHANGELOG.md', 'examples/README.md'].flatMap((page) =>
    [...textOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].flatMap(([link, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      return existsSync(join(root, target)) && (!anchor || anchorsOf(target).includes(anchor))
        ? []
        : [`${page} ${link}`];
    }),
  );
  expect(broken).toEqual([]);
});

test('the TypeScript of the manual compiles in a strict project', async () => {
  const at = project();
  const blocks = pages.flatMap(blocksOf).filter(([, language]) => language === 'ts');
  for (const [i, [, , code]] of blocks.entries()) save(at(`${i}.mts`), code);
  const compilerOptions = {
    module: 'NodeNext',
    strict: true,
    noEmit: true,
    typeRoots: [join(root, 'node_modules/@types')],
    types: ['node'],
  };
  save(at('tsconfig.json'), JSON.stringify({ compilerOptions }));
  const compiler = join(root, 'node_modules/typescript/bin/tsc');
  expect(await launch([process.execPath, compiler], at()).ended).toMatchObject({ status: 0, stdout: '' });
});
