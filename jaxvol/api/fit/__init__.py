"""`jv.fit`, the `Fit` that it returns, and that fit's forecasts."""
