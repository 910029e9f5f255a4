"""TPC-H query 1 on one part of `lineitem`, for an Indexed Job. It knows nothing of Tierline."""

import datetime
import json
import os
import time

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow.fs import FileSystem

index = int(os.environ["JOB_COMPLETION_INDEX"])
store, path = FileSystem.from_uri(f"s3://{os.environ['BUCKET']}/lineitem/part-{index:05d}.parquet")

# The file is fetched before it is decoded, so that the two are timed apart.
started = time.time()
with store.open_input_file(path) as file:
    data = file.read_buffer()
read = [started, time.time()]

groups, sums = ["l_returnflag", "l_linestatus"], ["l_quantity", "l_extendedprice", "l_discount"]
table = pq.ParquetFile(pa.BufferReader(data)).read([*groups, *sums, "l_tax", "l_shipdate"])
table = table.cast(pa.schema(field.with_type(pa.string()) if field.name in groups else field for field in table.schema))
table = table.filter(pc.less_equal(table["l_shipdate"], datetime.date(1998, 9, 2)))
discounted = pc.multiply(table["l_extendedprice"], pc.subtract(pa.scalar(1, pa.int8()), table["l_discount"]))
charged = pc.multiply(discounted.cast(pa.decimal128(18, 4)), pc.add(pa.scalar(1, pa.int8()), table["l_tax"]))
table = table.append_column("discounted", discounted).append_column("charged", charged)
totals = table.group_by(groups).aggregate(
    [*((name, "sum") for name in [*sums, "discounted", "charged"]), ([], "count_all")]
)

answer = {" ".join(row.pop(name) for name in groups): row for row in totals.to_pylist()}
print(json.dumps({"answer": answer, "bytes": data.size, "read": read}, default=str))
