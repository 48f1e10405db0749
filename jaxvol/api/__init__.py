"""`fit`, `backtest`, `load` and their labelled results."""
