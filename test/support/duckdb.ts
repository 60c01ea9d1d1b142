import { DuckDBInstance } from '@duckdb/node-api';

const connection = await (await DuckDBInstance.create(':memory:', { autoinstall_known_extensions: 'false' })).connect();
await connection.run("SET TimeZone = 'UTC'");

export const literal = (text) => `'${text.replaceAll("'", "''")}'`;
export const parquetIn = (folder) => `read_parquet(${literal(`${folder}/*.parquet`)}, union_by_name = true)`;

export async function duckdb(sql) {
  return (await connection.runAndReadAll(sql)).getRowObjectsJS();
}
