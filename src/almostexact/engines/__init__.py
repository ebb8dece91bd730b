"""The same matching and estimation, shard by shard, on DuckDB and Spark.

The plan is written once, as stages that pass letters (`post`). An engine only scans its data in
chunks, and delivers letters.
"""
