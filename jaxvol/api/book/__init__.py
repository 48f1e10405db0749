"""The one calculation of a book's risk, which fits and backtests share."""
