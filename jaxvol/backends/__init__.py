"""Everything that knows about XLA, LLVM or a kind of device."""
