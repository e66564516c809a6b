"""The parts of benches/compare. Start reading at main.py."""
