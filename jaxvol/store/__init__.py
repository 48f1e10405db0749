"""Saved fits and runs: manifests, Parquet files and run folders."""
