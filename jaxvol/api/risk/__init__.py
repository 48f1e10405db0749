"""`jv.risk`, and the `Risk` that it returns."""
