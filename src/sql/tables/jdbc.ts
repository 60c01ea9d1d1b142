import { parseUrl } from '../../base/addresses.js';
import { freeName } from '../../base/names.js';
import type { ColumnBatch, Field } from '../../columns/batch.js';
import { takeRows } from '../../columns/reshape.js';
import { ColumnWriter } from '../../columns/row-writer.js';
import { type PostgresOptions, specOf } from '../../connectors/postgres/options.js';
import { directPostgresSink, postgresSink } from '../../connectors/postgres/sink.js';
import { jsonLine } from '../../formats/json/write.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { Name, TableDefinition } from '../syntax/tree.js';
import type { SqlType } from '../values/types.js';
import { type Connector, rowKindsOf, type SinkRequest, styler, unreplacedRows } from './connector.js';
import { checkAt, type TableOptions } from './options.js';

/** A batch is one transaction, and is retried until it is written. The options of a source are never used. */
const TUNING_OPTIONS =
  /^(?:sink\.(?:buffer-flush\.|max-retries$|parallelism$)|connection\.max-retry-timeout$|scan\.|lookup\.)/;
/** The driver's parameters that change nothing here. */
const TUNING_PARAMETERS = [
  ...['reWriteBatchedInserts', 'stringtype', 'prepareThreshold', 'tcpKeepAlive', 'ApplicationName'],
  ...['connectTimeout', 'loginTimeout', 'socketTimeout', 'useUnicode', 'characterEncoding'],
];

/** No message repeats the URL, which may hold a password. */
function parseJdbcUrl({ text, at }: Name): URL {
  const [, database] = /^jdbc:(\w{1,20}):/i.exec(text) ?? [];
  if (database !== undefined && database.toLowerCase() !== 'postgresql')
    throw unsupported(at, `jdbc to ${database}`, 'The database has to be PostgreSQL.');
  const url = database && parseUrl(text.slice('jdbc:'.length), ['postgresql']);
  if (!url || !/^\/[^/@]+$/.test(url.pathname) || url.host.includes(',') || url.hash)
    throw new SqlError(at, "this has to be like 'jdbc:postgresql://localhost:5432/database'.");
  return url;
}

/** Flink puts `table-name` into its statements as it is, so a name without quotes is in lower case. */
function tableNameOf({ text, at }: Name): string[] {
  const [, ...parts] = /^(?:("(?:[^".]|"")+"|[^".]+)\.)?("(?:[^"]|"")+"|[^".]+)$/.exec(text) ?? [];
  if (parts.length === 0) throw new SqlError(at, "this has to be 'table' or 'schema.table'.");
  return parts
    .filter((part) => part !== undefined)
    .map((part) =>
      part[0] === '"'
        ? part.slice(1, -1).replaceAll('""', '"')
        : part.replace(/[A-Z]/g, (letter) => letter.toLowerCase()),
    );
}

function destinationOf(options: TableOptions): Pick<PostgresOptions, 'url' | 'table'> {
  const url = parseJdbcUrl(options.required('url').value);
  const { searchParams: parameters } = url;
  const names = tableNameOf(options.required('table-name').value);
  const schema = parameters.get('currentSchema')?.split(',')[0];
  if (schema && names.length === 1) names.unshift(schema);
  if (names.length === 1 && names[0].includes('.')) names.unshift('public');
  if (['', 'true'].includes(parameters.get('ssl') ?? 'false') && !parameters.has('sslmode'))
    parameters.set('sslmode', 'verify-full');
  for (const name of ['currentSchema', 'ssl', ...TUNING_PARAMETERS]) parameters.delete(name);
  const [username, password] = ['username', 'password'].map((name) => options.get(name)?.text);
  if (username !== undefined) url.username = encodeURIComponent(username);
  if (password !== undefined) url.password = encodeURIComponent(password);
  return { url: url.href, table: names.join('.') };
}

/** What the field's own type does not tell, and the table's column should. */
function logicalOf(type: SqlType): Field['logical'] {
  if (type.kind === 'DECIMAL') return { kind: 'decimal', precision: type.precision, scale: type.scale };
  if (type.kind !== 'DATE' && type.kind !== 'TIMESTAMP') return undefined;
  return { kind: 'timestamp', unit: type.kind === 'DATE' ? 'day' : 'us', isLocal: true };
}

/** Gives the rows for the table. In a changelog, the column `deleteWhen` marks a -D, and a -U that no +U replaces. */
function rowsOf(
  request: SinkRequest,
  key: readonly string[],
  deleteWhen: string | undefined,
): (batch: ColumnBatch) => ColumnBatch {
  const { columns, settings } = request;
  const valuesOf = styler(columns, { format: 'exact' }, settings);
  const keysOf = styler(
    columns.filter(({ name }) => key.includes(name)),
    { format: 'json' },
    settings,
  );
  return (batch) => {
    const styled = valuesOf(batch);
    const values = {
      ...styled,
      fields: styled.fields.map((field, i) => ({ ...field, logical: logicalOf(columns[i].type) })),
    };
    if (deleteWhen === undefined) return values;
    const kindAt = rowKindsOf(batch, request);
    const field: Field = { name: deleteWhen, type: 'boolean', nullable: false };
    const flags = new ColumnWriter(field, batch.length);
    for (let row = 0; row < batch.length; row++) flags.boolean(row, kindAt(row)?.[0] === '-');
    const flagged = {
      ...values,
      fields: [...values.fields, field],
      columns: [...values.columns, flags.finish(batch.length)],
    };
    return takeRows(flagged, unreplacedRows(batch, request, jsonLine(keysOf(batch))));
  };
}

export function jdbcConnector(options: TableOptions, table: TableDefinition): Connector {
  const destination = destinationOf(options);
  options.choice('driver', ['org.postgresql.Driver']);
  options.finish(TUNING_OPTIONS);
  const key = table.primaryKey?.map(({ text }) => text);
  checkAt(options.at, () => specOf({ ...destination, key }));
  return {
    name: 'jdbc',
    takesUpdates: key !== undefined,
    write(request) {
      const deleteWhen = request.rowKind && freeName('deleted', new Set(request.columns.map(({ name }) => name)));
      const spec = specOf({ ...destination, key, deleteWhen });
      const convert = rowsOf(request, key ?? [], deleteWhen);
      if (request.isConstant) return { sink: { ...directPostgresSink(spec), convert } };
      return {
        sink: { ...postgresSink(spec), convert },
        checkpoint: `${encodeURIComponent(destination.table)}_checkpoint`,
      };
    },
  };
}
