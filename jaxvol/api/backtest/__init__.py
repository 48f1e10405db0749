"""`jv.backtest`, the `Backtest` that it returns, and the scoring of its models."""
