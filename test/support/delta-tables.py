"""Reads and writes Delta tables with independent libraries. The argument is Python code, which may use these names."""
import datetime, decimal, functools, json, math, os, sys
import deltalake, pyarrow as pa
from deltalake import DeltaTable, write_deltalake


def plain(value):
    """A value as JSON. A time is in UTC, with six decimals, and has a Z unless it is local."""
    if isinstance(value, float) and not math.isfinite(value):
        return {'nan': 'NaN', 'inf': 'Infinity', '-inf': '-Infinity'}[str(value)]
    if isinstance(value, datetime.datetime):
        if value.tzinfo is None:
            return value.isoformat(timespec='microseconds')
        return plain(value.astimezone(datetime.timezone.utc).replace(tzinfo=None)) + 'Z'
    if isinstance(value, (datetime.date, decimal.Decimal)) or isinstance(value, int) and abs(value) > 2**53:
        return str(value)
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, dict):
        return {name: plain(member) for name, member in value.items()}
    return [plain(item) for item in value] if isinstance(value, list) else value


def by_deltalake(path, where):
    query = deltalake.QueryBuilder().register('t', DeltaTable(path))
    return pa.table(query.execute(f'select * from t where {where}').read_all())


def by_pyarrow(path, where):
    """The other engine of deltalake. It takes no SQL, so the filter comes afterwards."""
    import polars
    return polars.from_arrow(DeltaTable(path).to_pyarrow_table()).sql(f'select * from self where {where}').to_arrow()


def by_polars(path, where):
    import polars
    return polars.scan_delta(path).filter(polars.sql_expr(where)).collect().to_arrow()


@functools.cache
def duckdb_with_delta():
    import duckdb, duckdb_extensions
    connection = duckdb.connect(config={'extension_directory': os.path.join(sys.prefix, 'duckdb')})
    duckdb_extensions.import_extension('delta', con=connection)
    return connection


def by_duckdb(path, where):
    return duckdb_with_delta().execute(f'select * from delta_scan(?) where {where}', [path]).to_arrow_table()


READERS = {'deltalake': by_deltalake, 'pyarrow': by_pyarrow, 'polars': by_polars, 'duckdb': by_duckdb}


def read(path, where='true', readers=READERS):
    """The rows that each reader finds."""
    return {name: READERS[name](path, where).to_pylist() for name in readers}


names = {**globals(), 'result': None}
exec(sys.argv[1], names)
print(json.dumps(plain(names['result'])), flush=True)
# These libraries' threads can abort the interpreter while it shuts down.
os._exit(0)
