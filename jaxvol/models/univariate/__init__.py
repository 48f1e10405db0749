"""Models of one series whose variance follows a recursion: GARCH and its relatives."""
