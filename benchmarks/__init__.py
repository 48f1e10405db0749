"""Speed and accuracy studies: `python -m benchmarks --help`."""
