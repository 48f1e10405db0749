"""`fit`, `backtest` and `risk`, each in a folder with its result. The files here serve them all."""
