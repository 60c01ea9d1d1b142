"""Writes seeded Parquet files of every type with pyarrow, and holds an output folder to the same rows and types."""
import glob
import os
import random
import sys
import uuid
from decimal import Decimal

import polars
import pyarrow as pa
import pyarrow.parquet as pq

ROWS = 60
YEAR_1 = -62135596800 * 10**6
NO_END = 253402300800 * 10**6 - 1


def table_of(seed):
    rng = random.Random(seed)

    def column(kind, make, *edges):
        pool = [None, *edges, *(make() for _ in range(rng.choice([3, ROWS])))]
        return pa.array([*edges, *rng.choices(pool, k=ROWS - len(edges))], kind)

    def between(kind, least, most):
        return column(kind, lambda: rng.randint(least, most), least, most)

    def decimals(kind):
        most = 10**kind.precision - 1
        spell = lambda digits: Decimal(f"{digits}e-{kind.scale}")
        return column(kind, lambda: spell(rng.randint(-most, most)), spell(most), spell(-most))

    columns = {"id": pa.array(range(ROWS)), "date": between(pa.date32(), -719162, 2932896)}
    for zone in [None, "UTC"]:
        columns[f"ms_{zone}"] = between(pa.timestamp("ms", zone), YEAR_1 // 1000, NO_END // 1000)
        columns[f"us_{zone}"] = between(pa.timestamp("us", zone), YEAR_1, NO_END)
        columns[f"ns_{zone}"] = between(pa.timestamp("ns", zone), 1 - 2**63, 2**63 - 1)
    for kind, per_second in [(pa.time32("ms"), 10**3), (pa.time64("us"), 10**6), (pa.time64("ns"), 10**9)]:
        columns[f"time_{kind.unit}"] = between(kind, 0, 86400 * per_second - 1)
    for unit in ["s", "ms", "us", "ns"]:
        columns[f"duration_{unit}"] = between(pa.duration(unit), -(2**62), 2**62)
    for bits in [8, 16, 32, 64]:
        columns[f"int{bits}"] = between(pa.type_for_alias(f"int{bits}"), -(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
        columns[f"uint{bits}"] = between(pa.type_for_alias(f"uint{bits}"), 0, 2**bits - 1)
    for precision in [rng.randint(1, 9), rng.randint(10, 18), rng.randint(19, 38), 50]:
        kind = pa.decimal128 if precision <= 38 else pa.decimal256
        columns[f"decimal{precision}"] = decimals(kind(precision, rng.randint(0, precision)))
    columns["float"] = column(pa.float32(), lambda: rng.uniform(-1, 1) * 10 ** rng.randint(-44, 38), 36.6, float("inf"))
    columns["binary"] = column(pa.binary(), lambda: rng.randbytes(rng.randint(0, 4)), b"", b"\xff", b"\\xff", b"\0a")
    columns["fixed"] = column(pa.binary(4), lambda: rng.randbytes(4), b"\\xff", b"\xff" * 4)
    columns["uuid"] = column(pa.uuid(), lambda: uuid.UUID(int=rng.getrandbits(128)).bytes)
    return pa.table(columns)


def write(seed, folder, half):
    """The second half repeats rows of the first."""
    rng = random.Random(seed)
    os.makedirs(folder, exist_ok=True)
    pq.write_table(
        table_of(seed).slice(half * ROWS // 3, 2 * ROWS // 3),
        f"{folder}/{half}.parquet",
        row_group_size=rng.choice([7, ROWS]),
        use_dictionary=rng.random() < 0.5,
        data_page_version=rng.choice(["1.0", "2.0"]),
        store_decimal_as_integer=rng.random() < 0.5,
        write_page_checksum=True,
    )


def check(seed, folder):
    expected = table_of(seed)
    found = pq.read_table(folder, page_checksum_verification=True).sort_by("id")
    for name in expected.column_names:
        assert found[name].equals(expected[name]), f"{name}: {found[name].type} {found[name]} != {expected[name]}"
    for path in glob.glob(f"{folder}/*.parquet"):
        # pyarrow works the bounds out anew for the same rows.
        pq.write_table(pq.read_table(path), copy := pa.BufferOutputStream(), store_decimal_as_integer=True)
        ours, theirs = (pq.read_metadata(file).row_group(0) for file in [path, pa.BufferReader(copy.getvalue())])
        for i in range(ours.num_columns):
            a, b = ours.column(i).statistics, theirs.column(i).statistics
            assert (a.min_raw, a.max_raw, a.null_count) == (b.min_raw, b.max_raw, b.null_count), expected.column_names[i]
    names = [name for name in expected.column_names if name not in ["decimal50", "uuid"]]
    seen = polars.scan_parquet(f"{folder}/*.parquet").select(names).collect().sort("id")
    assert seen.equals(polars.from_arrow(expected.select(names)))


if __name__ == "__main__":
    command, seed, folder, *rest = sys.argv[1:]
    {"write": write, "check": check}[command](int(seed), folder, *map(int, rest))
