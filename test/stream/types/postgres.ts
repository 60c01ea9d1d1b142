import { fromFiles, readStream, t, toPostgres } from 'millrace';

const table = { url: 'postgres://ada@localhost/plant', table: 'devices' };
const stream = readStream(fromFiles('in'), { id: t.string(), site: t.string(), gone: t.boolean().nullable() });
declare const unknownName: string;

stream.writeStream(toPostgres(table));
stream.writeStream(toPostgres({ ...table, key: 'id', deleteWhen: 'gone', ssl: { ca: 'pem' } }));
stream.to(toPostgres({ ...table, key: ['id', 'site'] }));
stream.writeStream(toPostgres({ ...table, key: [unknownName], deleteWhen: unknownName }));
// @ts-expect-error There is no such key column.
stream.writeStream(toPostgres({ ...table, key: 'di' }));
// @ts-expect-error There is no such key column.
stream.to(toPostgres({ ...table, key: ['id', 'sight'] }));
// @ts-expect-error The column is not boolean.
stream.writeStream(toPostgres({ ...table, key: 'id', deleteWhen: 'site' }));
// @ts-expect-error There is no such option.
toPostgres({ ...table, keys: 'id' });
