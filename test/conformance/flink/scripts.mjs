import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

export const here = (name) => fileURLToPath(new URL(name, import.meta.url));

function casesIn(file) {
  const [tables, ...cases] = readFileSync(here(file), 'utf8').split(/^-- case: /m);
  return cases.map((text) => [text.slice(0, text.indexOf('\n')), tables + text.slice(text.indexOf('\n'))]);
}

/** By name. Each starts with the tables that all in its file share, and is run in a copy of data/. */
export const scripts = new Map(['scripts.sql', 'joins.sql'].flatMap(casesIn));
