"""The steps from a file of positions to market values, which `data/positions.py` takes in turn."""
