"""`fit`, `backtest`, their labelled results, and saving and loading those."""
