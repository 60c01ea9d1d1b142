import { mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cli, launch } from './support/cli.js';
import { root, save, scratch } from './support/folders.js';

const pages = ['README.md', ...readdirSync(join(root, 'docs')).map((name) => `docs/${name}`)];
const textOf = (page) => readFileSync(join(root, page), 'utf8');
const blocksOf = (page) => [...textOf(page).matchAll(/^```(sh|ts|js)\n(.*?)^```/gms)];

function project() {
  const at = scratch({ 'readings/bands.jsonl': readFileSync(join(root, 'data/fitness-bands.jsonl')) });
  mkdirSync(at('node_modules'));
  symlinkSync(root, at('node_modules/millrace'), 'junction');
  symlinkSync(join(root, 'node_modules/rxjs'), at('node_modules/rxjs'), 'junction');
  return at;
}

// `sh` is commands, `ts` is a job for `millrace run`, and `js` is a program that says what it prints.
test.each(pages.filter((page) => blocksOf(page).length > 0))('the code in %s runs', async (page) => {
  const at = project();
  for (const [i, [, language, code]] of blocksOf(page).entries()) {
    const file = `${i}.m${language}`;
    save(at(file), code);
    if (language === 'js') {
      const stdout = [...code.matchAll(/\/\/ Prints: (.*\n)/g)].map(([, line]) => line).join('');
      expect(await launch([process.execPath, file], at()).ended, code).toMatchObject({ status: 0, stdout });
    }
    const commands = { sh: code.trim().split('\n'), ts: [`millrace run ${file} --once`], js: [] }[language];
    for (const command of commands) {
      const result = await cli(at(), command.replace(/^(npx )?millrace /, ''));
      expect(result, command).toMatchObject({
        status: 0,
        stderr: expect.stringMatching(/^(These are the first )?[1-9]\d* rows/m),
      });
    }
  }
});

test('every error code is in the manual', () => {
  const codes = textOf('src/base/errors.ts').match(/(?<=\| ')[A-Z_]+/g);
  expect(codes.filter((code) => !textOf('docs/library.md').includes(code))).toEqual([]);
});
