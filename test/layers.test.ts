// The layers are the rows of the table in docs/architecture.md. Imports of types count too.
import { readdirSync, readFileSync } from 'node:fs';
import { join, posix } from 'node:path';
import { expect, test } from 'vitest';
import { root } from './support/folders.js';

const textOf = (path) => readFileSync(join(root, path), 'utf8');
const [, table] = /^## Layers$(.*?)^## /ms.exec(textOf('docs/architecture.md'));
const layers = [...table.matchAll(/^\| `([\w./-]+)` \|/gm)].map(([, name]) => name);
const files = readdirSync(join(root, 'src'), { recursive: true })
  .filter((name) => name.endsWith('.ts'))
  .map((name) => name.replaceAll('\\', '/'));
const imports = new Map(
  files.map((file) => [
    file,
    [...textOf(`src/${file}`).matchAll(/(?:from |import\(|import )'(\.[^']+)\.js'/g)].map(
      ([, path]) => `${posix.join(posix.dirname(file), path)}.ts`,
    ),
  ]),
);

/** The row with the longest name that fits, so that a subfolder can be a layer of its own. */
const layerOf = (file) => layers.filter((name) => file.startsWith(name)).sort((a, b) => b.length - a.length)[0];

test('every file is in a layer, and every layer has files', () => {
  expect(new Set(files.map((file) => layerOf(file) ?? file))).toEqual(new Set(layers));
});

test('a file imports only from its own layer and from those below', () => {
  const depthOf = (file) => layers.indexOf(layerOf(file));
  const upward = files.flatMap((file) =>
    imports.get(file).flatMap((other) => (depthOf(other) < depthOf(file) ? `${file} imports ${other}` : [])),
  );
  expect(upward).toEqual([]);
});

test('no files import each other in a circle', () => {
  const visited = new Set();
  const circles = [];
  function visit(file, path) {
    if (path.includes(file)) circles.push([...path.slice(path.indexOf(file)), file].join(' > '));
    if (visited.has(file)) return;
    visited.add(file);
    for (const other of imports.get(file)) visit(other, [...path, file]);
  }
  for (const file of files) visit(file, []);
  expect(circles).toEqual([]);
});
