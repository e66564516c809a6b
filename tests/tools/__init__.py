"""What the benchmark and the interop tests need to run real programs on loopback."""
