import { invalidOption } from '../base/options.js';
import { writeAll } from '../connectors/direct-sinks.js';
import { encodeTextTable } from '../formats/text-table.js';
import type { Job } from '../stream/job.js';
import { compileScript } from './job.js';

type Row = Record<string, unknown>;

/** A Flink SQL script as a job. Its last SELECT or INSERT is the query, and earlier ones run first. */
export function sql(text: string): Job<Row, Row> {
  if (typeof text !== 'string') throw invalidOption('The argument of sql', text, 'the text of a script');
  return compileScript(text, 'sql', {
    printer: () => (batch) =>
      writeAll(process.stdout, batch.length > 0 ? encodeTextTable(batch, process.stdout.isTTY) : []),
  }) as Job<Row, Row>;
}
