import { filesSource } from '../../connectors/files/source.js';
import { folderSink, toJsonLines, toParquet } from '../../connectors/folders/sinks.js';
import { encodeCsv } from '../../formats/csv/write.js';
import { isS3 } from '../../storage/locations.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import { type Connector, styler } from './connector.js';
import { choiceOf, durationOf, locationOf, type TableOptions } from './options.js';

function delimiterOf(options: TableOptions): string {
  const { text = ',', at = 0 } = options.get('csv.field-delimiter') ?? {};
  const delimiter = text === '\\t' ? '\t' : text;
  if (!/^[\t -!#-~]$/.test(delimiter)) throw new SqlError(at, 'a delimiter is one ASCII character, and no quote.');
  return delimiter;
}

export function filesystemConnector(options: TableOptions): Connector {
  const path = locationOf(options.required('path').value);
  const format = choiceOf(options.required('format'), ['csv', 'json', 'parquet']);
  const interval = options.get('source.monitor-interval');
  const trigger = interval && durationOf(interval);
  const delimiter = delimiterOf(options);
  const nullText = options.get('csv.null-literal')?.text;
  const times = options.choice('json.timestamp-format.standard', ['SQL', 'ISO-8601']);
  options.choice('csv.quote-character', ['"']);
  for (const name of ['csv.allow-comments', 'csv.disable-quote-character']) options.choice(name, ['false']);
  options.finish(/^(?:sink\.|auto-compaction|compaction\.|parquet\.)/);
  return {
    name: 'filesystem',
    keepsEmpty: nullText !== '',
    read(specs, { isBatch }) {
      if (isS3(path))
        throw unsupported(options.required('path').value.at, 'Reading a path on s3', 'It has to be on this machine.');
      const columns = specs.map(({ name }) => name);
      const csv = {
        delimiter,
        decimal: '.',
        columns,
        headerless: true,
        untrimmed: specs.flatMap(({ name, type }) => (type === 'string' ? name : [])),
        nullValues: nullText ? [nullText] : undefined,
      } as const;
      return {
        source: filesSource([path], { format, ...(format === 'csv' && csv) }),
        trigger: isBatch ? undefined : trigger,
      };
    },
    write({ columns, settings }) {
      const encode: Parameters<typeof folderSink>[1]['encode'] = (rows, warn) =>
        encodeCsv(rows, { rawText: true }, warn, { header: false, delimiter, nullText });
      const { target } =
        format === 'csv'
          ? folderSink('the table', { folder: path, extension: 'csv', encode }, {})
          : (format === 'json' ? toJsonLines : toParquet)(path);
      const convert = styler(columns, { format: format === 'parquet' ? 'binary' : format, times }, settings);
      return { sink: { ...target, convert } };
    },
  };
}
