import { fieldNamed, namesOf } from '../../columns/batch.js';
import type { Sink, SinkProvider } from '../../contracts/sink.js';
import type { RowWith } from '../kafka/connectors.js';
import { checkFlagColumn } from '../kafka/options.js';
import { type PostgresOptions, type PostgresSpec, specOf } from './options.js';
import type { PostgresReceipt } from './receipt.js';

/** Appends to a PostgreSQL table, or upserts and deletes by `key`, exactly once. A table that is absent is made. */
export function toPostgres<const Key extends string = never, const Flag extends string = never>(
  options: PostgresOptions<Key, Flag>,
): Sink<RowWith<NoInfer<Key>, unknown> & RowWith<NoInfer<Flag>, boolean | null>> {
  return { kind: 'sink', target: postgresSink(specOf(options)) };
}

/** `keyOption` names the key in errors. */
export function postgresSink(spec: PostgresSpec, keyOption = 'The key of toPostgres'): SinkProvider<PostgresReceipt> {
  const { login, table, deleteWhen } = spec;
  const isSame = (given: string, found: string): boolean => found === given || found === given.toLowerCase();
  return {
    type: 'postgres',
    usesSpool: true,
    ownsReceipt: (receipt) =>
      receipt.server === login.address &&
      isSame(table.name, receipt.table) &&
      isSame(table.schema ?? receipt.schema, receipt.schema),
    check(fields) {
      for (const name of spec.keyAmong(namesOf(fields))) fieldNamed(fields, name, keyOption);
      if (deleteWhen !== undefined)
        checkFlagColumn('deleteWhen', fieldNamed(fields, deleteWhen, 'deleteWhen'), undefined);
    },
    open: async (context) => (await import('./writer.js')).PostgresWriter.open(spec, context),
  };
}

/** For rows that no checkpoint keeps, such as those of INSERT … VALUES. Every run writes them. */
export function directPostgresSink(spec: PostgresSpec): SinkProvider {
  return {
    type: 'statement',
    deliversEarly: true,
    open: async (context) => (await import('./direct.js')).openDirectWriter(spec, context),
  };
}
