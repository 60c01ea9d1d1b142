import { MillraceError } from '../../base/errors.js';
import { freeName } from '../../base/names.js';
import { type ColumnBatch, columnNamed, namesOf, RECORD_FIELD, timesOf } from '../../columns/batch.js';
import { cellText } from '../../columns/cell-text.js';
import { rowsWhere, takeRows } from '../../columns/reshape.js';
import { ColumnWriter } from '../../columns/row-writer.js';
import { MECHANISMS } from '../../connectors/kafka/client/options.js';
import { directKafkaSink, fromKafka, kafkaSink } from '../../connectors/kafka/connectors.js';
import {
  COMPRESSIONS,
  checkKafkaOptions,
  type KafkaOptions,
  type KafkaSourceOptions,
} from '../../connectors/kafka/options.js';
import { carryNew } from '../../connectors/kafka/sink/staged-records.js';
import { jsonLine } from '../../formats/json/write.js';
import { SqlError, unsupported } from '../syntax/tokens.js';
import type { Name, TableDefinition } from '../syntax/tree.js';
import { type Connector, type SinkRequest, styler } from './connector.js';
import { choiceOf, durationOf, type TableOptions } from './options.js';

const METADATA = ['timestamp', 'partition', 'offset'];
const HARMLESS =
  /^(?:properties\.(?!ssl\.(?:key|trust)store)|sink\.(?:delivery-guarantee|semantic|transactional-id-prefix|parallelism|buffer-flush)|scan\.(?:topic-partition-discovery|parallelism|watermark\.emit))/;

function loginOf(options: TableOptions): Pick<KafkaOptions, 'ssl' | 'sasl'> {
  const protocol =
    options.choice('properties.security.protocol', ['PLAINTEXT', 'SSL', 'SASL_PLAINTEXT', 'SASL_SSL']) ?? 'PLAINTEXT';
  const [ca, cert, key] = ['truststore.certificates', 'keystore.certificate.chain', 'keystore.key'].map(
    (name) => options.get(`properties.ssl.${name}`)?.text,
  );
  for (const store of ['truststore', 'keystore']) options.choice(`properties.ssl.${store}.type`, ['PEM']);
  const ssl = protocol.endsWith('SSL') && { ca, cert, key };
  if (!protocol.startsWith('SASL')) return { ssl };
  const { text, at } = options.required('properties.sasl.jaas.config').value;
  const [username, password] = ['username', 'password'].map((name) =>
    new RegExp(String.raw`\b${name}\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'([^']*)'|([^\s;"']+))`)
      .exec(text)
      ?.slice(1)
      .find((each) => each !== undefined)
      ?.replace(/\\(.)/g, '$1'),
  );
  if (username === undefined || password === undefined)
    throw new SqlError(at, 'this has to hold username="…" and password="…".');
  return {
    ssl,
    sasl: { mechanism: choiceOf(options.required('properties.sasl.mechanism'), MECHANISMS), username, password },
  };
}

function topicOf(options: TableOptions): KafkaOptions {
  const format = choiceOf(options.required('value.format', 'format'), ['json', 'avro-confluent']);
  const avro = (...names: string[]): string[] =>
    names.flatMap((name) => [`value.avro-confluent.${name}`, `avro-confluent.${name}`]);
  const [username, ...password] = options.get(...avro('basic-auth.user-info'))?.text.split(':') ?? [];
  options.get(...avro('basic-auth.credentials-source'));
  const url = format === 'json' ? undefined : options.required(...avro('url', 'schema-registry.url')).value.text;
  const topic: KafkaOptions = {
    brokers: options.required('properties.bootstrap.servers').value.text.replace(/\w+:\/\//g, ''),
    topic: options.required('topic').value.text,
    schemaRegistry:
      url === undefined
        ? undefined
        : { url, ...(username !== undefined && { username, password: password.join(':') }) },
    clientId: options.get('properties.client.id')?.text,
    ...loginOf(options),
  };
  try {
    checkKafkaOptions('Kafka', topic);
  } catch (error) {
    throw error instanceof MillraceError ? new SqlError(options.at, error.message) : error;
  }
  return topic;
}

/** Offsets are in the checkpoint, so a group has none to start at. */
function startOf(options: TableOptions): KafkaSourceOptions['startAt'] {
  const mode =
    options.choice('scan.startup.mode', ['earliest-offset', 'latest-offset', 'timestamp', 'group-offsets']) ??
    'group-offsets';
  const given = options.get('scan.startup.timestamp-millis');
  if (mode !== 'timestamp')
    return mode === 'latest-offset' ||
      (mode === 'group-offsets' && options.get('properties.auto.offset.reset')?.text === 'latest')
      ? 'latest'
      : 'earliest';
  const { text, at } = given ?? options.required('scan.startup.timestamp-millis').value;
  if (!/^\d{1,15}$/.test(text)) throw new SqlError(at, 'this has to be epoch milliseconds.');
  return { timestamp: Number(text) };
}

function keyOf(
  options: TableOptions,
  table: TableDefinition,
  isUpsert: boolean,
): { format: 'raw' | 'json'; fields: string[] } | undefined {
  if (isUpsert && !table.primaryKey)
    throw new SqlError(options.at, 'a table of upsert-kafka needs a PRIMARY KEY (…) NOT ENFORCED.');
  const given = isUpsert || options.get('key.fields') ? options.required('key.format') : options.option('key.format');
  if (!given) return undefined;
  const format = choiceOf(given, ['raw', 'json']);
  const { text, at } = isUpsert ? { text: '', at: options.at } : options.required('key.fields').value;
  const fields = isUpsert
    ? (table.primaryKey as Name[]).map((name) => name.text)
    : text.split(';').map((name) => name.trim());
  const types = fields.map((name) =>
    table.columns.find((column) => column.name.text === name && column.kind === 'physical'),
  );
  if (types.includes(undefined))
    throw new SqlError(at, 'the key has to be of columns that this table stores, with ; between them.');
  if (format === 'raw' && (fields.length > 1 || (types[0] as { type: { kind: string } }).type.kind !== 'STRING'))
    throw unsupported(given.value.at, 'A raw key that is not one STRING');
  return { format, fields };
}

export function kafka(options: TableOptions, table: TableDefinition, isUpsert: boolean): Connector {
  const topic = topicOf(options);
  const key = keyOf(options, table, isUpsert);
  const startAt = startOf(options);
  const isBounded = options.choice('scan.bounded.mode', ['unbounded', 'latest-offset']) === 'latest-offset';
  const lacksKey = options.choice('value.fields-include', ['ALL', 'EXCEPT_KEY']) === 'EXCEPT_KEY';
  const times =
    options.choice('value.json.timestamp-format.standard', ['SQL', 'ISO-8601']) ??
    options.choice('json.timestamp-format.standard', ['SQL', 'ISO-8601']);
  const idle = options.get('scan.watermark.idle-timeout');
  const sink = {
    ...topic,
    // A script that asks for Zstandard, which is not written, gets the default.
    compression: COMPRESSIONS.find((name) => name === options.get('properties.compression.type')?.text.toLowerCase()),
    atLeastOnce: options.get('sink.delivery-guarantee')?.text.toLowerCase() === 'at-least-once',
  };
  options.choice('sink.partitioner', ['default']);
  options.finish(HARMLESS);
  const metadata = table.columns.flatMap((column) => (column.kind === 'metadata' ? [column] : []));

  /** Each row's value, and the rest of its record. An update is one record, and a row that only goes is a tombstone. */
  function recordsOf({ columns, isUpdating, settings }: SinkRequest): (batch: ColumnBatch) => ColumnBatch {
    const isInValue = (name: string): boolean =>
      !metadata.some((each) => each.name.text === name) && !(lacksKey && key?.fields.includes(name));
    const valuesOf = styler(
      columns.filter(({ name }) => isInValue(name)),
      { format: topic.schemaRegistry ? 'binary' : 'json', times },
      settings,
    );
    const keysOf = styler(
      (key?.fields ?? []).flatMap((field) => columns.filter(({ name }) => name === field)),
      { format: 'json' },
      settings,
    );
    const time = metadata.find((column) => !column.isVirtual && column.key.text === 'timestamp')?.name.text;
    return (batch) => {
      const keys = keysOf(batch);
      const keyAt = !key
        ? () => null
        : key.format === 'raw'
          ? cellText(keys.fields[0], keys.columns[0])
          : jsonLine(keys);
      const changeAt = isUpdating ? cellText(batch.fields[0], batch.columns[0]) : () => '+I';
      const isReplaced = (row: number): boolean =>
        changeAt(row) === '-U' && row + 1 < batch.length && changeAt(row + 1) === '+U' && keyAt(row) === keyAt(row + 1);
      const rows = rowsWhere(batch.length, (row) => !isReplaced(row));
      const carried = new ColumnWriter(RECORD_FIELD, rows.length);
      const moments = timesOf(batch, time);
      const timeAt = (row: number): number =>
        moments && columnNamed(batch, time as string).valid?.[row] !== 0 ? Math.floor(moments[row]) : Number.NaN;
      rows.forEach((row, i) => void carried.string(i, carryNew(keyAt(row), timeAt(row), changeAt(row) === '-U')));
      const values = takeRows(valuesOf(batch), rows);
      const name = freeName(RECORD_FIELD.name, new Set(namesOf(values.fields)));
      return {
        ...values,
        fields: [...values.fields, { ...RECORD_FIELD, name }],
        columns: [...values.columns, carried.finish(rows.length)],
      };
    };
  }

  const read: Connector['read'] = (_, { isBatch }) => {
    if (isBatch && !isBounded)
      throw new SqlError(options.at, "in batch mode, this table needs 'scan.bounded.mode' = 'latest-offset'.");
    if (key?.format === 'json' && lacksKey)
      throw unsupported(options.at, 'Reading a JSON key that the value leaves out');
    return {
      source: fromKafka({
        ...topic,
        startAt,
        keyColumn: key?.format === 'raw' && lacksKey ? key.fields[0] : undefined,
      }),
      trigger: isBounded ? undefined : 1000,
    };
  };
  return {
    name: isUpsert ? 'upsert-kafka' : 'kafka',
    idleAfter: idle && durationOf(idle),
    takesUpdates: isUpsert,
    metadata: ({ text }) => (METADATA.includes(text) ? `$${text}` : undefined),
    read: isUpsert ? undefined : read,
    write: (request) =>
      request.isConstant
        ? { sink: { ...directKafkaSink(sink), convert: recordsOf(request) } }
        : {
            sink: { ...kafkaSink(sink, {}).target, convert: recordsOf(request) },
            checkpoint: `${topic.topic}_checkpoint`,
          },
  };
}
