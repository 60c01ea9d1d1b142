// What an open dashboard costs: `bands` with a page's requests against it, and without.
import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import { generate, inFolder } from './compare.mjs';
import { median, start } from './measure.mjs';
import { printTable, printTargets } from './tables.mjs';
import { workloads } from './workloads.mjs';

// The difference sought is less than that between two runs, so each of --runs stands for several pairs.
const PAIRS_A_RUN = 10;

const read = (url) => new Promise((resolve, reject) => get(url, (answer) => resolve(text(answer))).on('error', reject));

/** Asks for what the page does, and reads the status until the query ends. A browser would take a core from the job. */
async function watch({ child, ended }) {
  const address = await new Promise((resolve, reject) => {
    child.stderr.on('data', (said) => resolve(/http:\S+/.exec(said)?.[0]));
    ended.then(() => reject(new Error('The query has printed no address.')), reject);
  });
  const [status] = await Promise.all(
    ['api/status', '', 'page.js', 'page.css', 'icon.svg'].map((path) => read(address + path)),
  );
  return JSON.parse(status.trim().split('\n').at(-1));
}

function secondsOf({ input, kept }, isOpen, options) {
  return inFolder(options, async (output, folder) => {
    const command = workloads.bands.contenders.millrace.command(input, output);
    const query = start(command, folder, { UI_PORT: isOpen ? '0' : '', MILLRACE_UI_TOKEN: '' });
    const [{ seconds, batches }, last] = await Promise.all([query.ended, isOpen && watch(query)]);
    const written = isOpen ? last.counts.outputRows : batches.reduce((sum, batch) => sum + batch.outputRows, 0);
    if (written !== kept) throw new Error(`${written} rows were reported as written, which is wrong.`);
    return seconds;
  });
}

/** The geometric mean, and about the range that holds the true one 19 times in 20. */
function meanRatio(ratios) {
  const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
  const logs = ratios.map(Math.log);
  const centre = mean(logs);
  const error = 2 * Math.sqrt(mean(logs.map((log) => (log - centre) ** 2)) / (logs.length - 1));
  return [centre, centre - error, centre + error].map(Math.exp);
}

export async function dashboard(options) {
  const rows = Number(options.rows ?? workloads.bands.rows);
  const data = generate('bands', rows, options);
  const [without, open] = [[], []];
  // Not counted: it fills the page cache.
  await secondsOf(data, false, options);
  for (let pair = 0; pair < PAIRS_A_RUN * Number(options.runs); pair++) {
    // Each goes first in turn, so that a drift of the machine favours neither.
    for (const isOpen of pair % 2 === 0 ? [false, true] : [true, false])
      (isOpen ? open : without).push(await secondsOf(data, isOpen, options));
    console.error(
      `dashboard, pair ${pair + 1}: ${without[pair].toFixed(2)} s without, ${open[pair].toFixed(2)} s open`,
    );
  }
  const [ratio, low, high] = meanRatio(open.map((seconds, pair) => seconds / without[pair]));
  console.log(`\n## dashboard: bands on ${rows.toLocaleString('en')} rows, in ${open.length} pairs of runs\n`);
  printTable(
    ['', 'Median seconds', 'Fastest'],
    Object.entries({ 'Without a dashboard': without, 'With the dashboard open': open }).map(([name, all]) => [
      name,
      median(all).toFixed(3),
      Math.min(...all).toFixed(3),
    ]),
  );
  console.log(
    `The mean ratio of a pair is ${ratio.toFixed(3)}: from ${low.toFixed(3)} to ${high.toFixed(3)}, at 95%.\n`,
  );
  printTargets([['Time, against no dashboard', ratio, { most: 1.03 }]]);
}
