"""Random histories of a stateful pool, with every read checked against docs/stateful.md."""
