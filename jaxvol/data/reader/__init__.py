"""The stages of reading: sources, formats, header, rows, columns, dates and numerals, layout."""
