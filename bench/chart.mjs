// Keeps each workload's newest times in figures.json, and draws the manual's chart from them.
import { readFileSync, writeFileSync } from 'node:fs';
import { here } from './install.mjs';

const COLOURS = {
  millrace: '#0f766e',
  'millrace changes': '#0f766e',
  'millrace dedup': '#0f766e',
  DuckDB: '#b45309',
  Spark: '#64748b',
  Flink: '#94a3b8',
};
const [WIDTH, LEFT, BARS, LINE, GAP] = [760, 220, 400, 20, 14];

export function record(workload, results) {
  const figures = JSON.parse(readFileSync(here('figures.json'), 'utf8'));
  const names = Object.keys(COLOURS).filter((name) => results[name]);
  if (names.length < 2) return;
  figures[workload] = Object.fromEntries(names.map((name) => [name, Number(results[name].seconds.toFixed(2))]));
  writeFileSync(here('figures.json'), `${JSON.stringify(figures, null, 2)}\n`);
  writeFileSync(here('../docs/speed.svg'), draw(figures));
}

function draw(figures) {
  const text = (x, y, words, more = '') => `<text x="${x}" y="${y + 12}"${more}>${words}</text>`;
  const parts = [
    text(12, 10, 'Seconds for the whole process. Shorter is faster, and each workload has its own scale.'),
  ];
  let y = 42;
  for (const [workload, times] of Object.entries(figures)) {
    parts.push(text(12, y, workload, ' font-weight="bold"'));
    for (const [name, seconds] of Object.entries(times)) {
      const length = Math.round((BARS * seconds) / Math.max(...Object.values(times)));
      const ratio = name.startsWith('millrace') ? '' : `, ${(seconds / times.millrace).toFixed(1)}×`;
      parts.push(
        text(LEFT - 8, y, name, ' text-anchor="end"'),
        `<rect x="${LEFT}" y="${y}" width="${length}" height="${LINE - 5}" fill="${COLOURS[name]}"/>`,
        text(LEFT + length + 8, y, `${seconds.toFixed(1)} s${ratio}`),
      );
      y += LINE;
    }
    y += GAP;
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${y}" font-family="sans-serif" font-size="13" fill="#1e293b">
<title>The times of millrace and its peers</title>
<rect width="100%" height="100%" fill="#fff"/>
${parts.join('\n')}
</svg>
`;
}
