// Bundles the dashboard's page for the browser. As one JSON file, by path, it is loaded like any module.
import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const pathOf = (relative) => fileURLToPath(new URL(`../${relative}`, import.meta.url));
const source = (name) => pathOf(`src/inspect/dashboard/page/${name}`);

async function bundle(name) {
  const options = { bundle: true, write: false, minify: true, format: 'esm', target: 'es2022' };
  return (await build({ entryPoints: [source(name)], ...options })).outputFiles[0].text;
}

const files = {
  '/': { type: 'text/html; charset=utf-8', body: readFileSync(source('index.html'), 'utf8') },
  '/icon.svg': { type: 'image/svg+xml', body: readFileSync(source('icon.svg'), 'utf8') },
  '/page.js': { type: 'text/javascript; charset=utf-8', body: await bundle('main.ts') },
  '/page.css': { type: 'text/css; charset=utf-8', body: await bundle('styles/page.css') },
};
writeFileSync(pathOf('dist/page.json'), JSON.stringify(files));
