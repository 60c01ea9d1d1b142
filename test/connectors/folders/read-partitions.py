# Prints the type and the values of the column p in each of the given folders, as pandas and Polars read them by default.
import json
import os
import sys

import pandas
import polars


def by_pandas(folder):
    frame = pandas.read_parquet(folder)
    column = frame.sort_values('n' if 'n' in frame else 'p')['p']
    return [None if value is pandas.NA or value is pandas.NaT else value for value in column.tolist()]


def by_polars(folder):
    frame = polars.read_parquet(folder)
    return frame.sort('n' if 'n' in frame.columns else 'p')['p'].to_list()


def shown(value):
    return value if value is None or isinstance(value, str) else f'{type(value).__name__} {value}'


def attempt(read, folder):
    try:
        return [shown(value) for value in read(folder)]
    except Exception as error:
        return str(error)


print(json.dumps({
    name: {os.path.basename(folder): attempt(read, folder) for folder in sys.argv[1:]}
    for name, read in [('pandas', by_pandas), ('polars', by_polars)]
}))
