// node duckdb.mjs <folder that holds DuckDB> <sql>. Prints the result as JSON.
import { createRequire } from 'node:module';
import { join } from 'node:path';

const [home, sql] = process.argv.slice(2);
const { DuckDBInstance } = createRequire(join(home, 'package.json'))('@duckdb/node-api');
const connection = await (await DuckDBInstance.create(':memory:', { threads: '2' })).connect();
console.log(JSON.stringify((await connection.runAndReadAll(sql)).getRowsJson()));
