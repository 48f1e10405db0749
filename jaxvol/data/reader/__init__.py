"""The stages of reading a file: sources -> grid -> header -> rows -> dates, numerals -> layout."""
