import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

export const here = (name) => fileURLToPath(new URL(name, import.meta.url));

const [tables, ...cases] = readFileSync(here('scripts.sql'), 'utf8').split(/^-- case: /m);

/** By name. Each starts with the tables that all share, and is run in a copy of data/. */
export const scripts = new Map(
  cases.map((text) => [text.slice(0, text.indexOf('\n')), tables + text.slice(text.indexOf('\n'))]),
);
