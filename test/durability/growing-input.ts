import { appendFileSync, existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { duckdb, literal, parquetIn } from '../support/duckdb.js';
import { parseLines } from '../support/folders.js';

const KEYS = 40;
const START = Date.UTC(2024, 0, 1);

export const changes = (input, output) => [
  'changes',
  input,
  '--out',
  output,
  '--key',
  'usr',
  '--time',
  'ts',
  '--value',
  'tmp',
];

/** Numbers from 0 up to 1, the same for one seed. */
export function randomFrom(seed) {
  let state = seed;
  return () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return state / 2 ** 32;
  };
}

/** Readings that grow by appends and by new files, with a bad line now and then. */
export class GrowingInput {
  readonly badLines: string[] = [];
  private readonly folder: string;
  private readonly random: () => number;
  /** A key moves only to a file that is new, so its rows are in time order whenever the files are read. */
  private readonly fileOf = new Array(KEYS).fill(0);
  private files = 1;
  private rows = 0;

  constructor(folder, random) {
    this.folder = folder;
    this.random = random;
    mkdirSync(folder, { recursive: true });
  }

  grow(count) {
    const below = (limit) => Math.floor(this.random() * limit);
    if (below(4) === 0) {
      for (let key = 0; key < KEYS; key++) if (below(2) === 0) this.fileOf[key] = this.files;
      this.files++;
    }
    const texts = new Map();
    for (let i = 0; i < count; i++) {
      const [key, id] = [below(KEYS), this.rows++];
      const isBad = id % 97 === 96;
      const row = { id, ts: new Date(START + id * 1000).toISOString(), usr: `u${key}`, tmp: 36.5 + below(3) };
      const line = isBad ? `{"broken ${id}` : JSON.stringify(row);
      if (isBad) this.badLines.push(line);
      texts.set(this.fileOf[key], `${texts.get(this.fileOf[key]) ?? ''}${line}\n`);
    }
    for (const [file, text] of texts) appendFileSync(join(this.folder, `${file}.jsonl`), text);
  }

  /** DuckDB's batch answer. It is the start of the answer for any later input. */
  private get answer() {
    return `SELECT id, ts, usr, tmp FROM (
      SELECT (line->>'id')::DOUBLE AS id, epoch_ms((line->>'ts')::TIMESTAMPTZ) AS ts, line->>'usr' AS usr,
        (line->>'tmp')::DOUBLE AS tmp
      FROM (SELECT unnest(string_split(content, chr(10))) AS line FROM read_text(${literal(`${this.folder}/*.jsonl`)}))
      WHERE json_valid(line)
    ) QUALIFY tmp IS DISTINCT FROM lag(tmp) OVER (PARTITION BY usr ORDER BY ts)`;
  }

  /** Checks that no row is doubled or wrong, and no line rejected twice. Returns how much is not there yet. */
  async checkSoFar(output, files = filesIn(output, '.parquet').length > 0 && parquetIn(output)) {
    const rows = files ? `SELECT id, epoch_ms(ts), usr, tmp FROM ${files}` : 'FROM answer LIMIT 0';
    const [{ extra, missing }] = await duckdb(`WITH answer AS MATERIALIZED (${this.answer}), output AS (${rows})
      SELECT (SELECT count(*) FROM (FROM output EXCEPT ALL FROM answer)) AS extra,
        (SELECT count(*) FROM (FROM answer EXCEPT ALL FROM output)) AS missing`);
    expect(Number(extra), 'rows that are doubled, or are not in the answer').toBe(0);
    const rejected = filesIn(`${output}_rejected`, '.jsonl')
      .flatMap((path) => parseLines(readFileSync(path, 'utf8')))
      .map(({ raw }) => raw);
    const once = new Set(rejected);
    expect(rejected.sort()).toEqual(this.badLines.filter((line) => once.has(line)).sort());
    return { rows: Number(missing), badLines: this.badLines.length - rejected.length };
  }

  async checkWhole(output, files = undefined) {
    expect(this.badLines).not.toEqual([]);
    expect(await this.checkSoFar(output, files)).toEqual({ rows: 0, badLines: 0 });
  }
}

/** What a plain glob finds. */
function filesIn(folder, ending) {
  const names = existsSync(folder) ? readdirSync(folder) : [];
  return names.filter((name) => name.endsWith(ending)).map((name) => join(folder, name));
}
