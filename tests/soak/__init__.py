"""The soak test: `run` starts it, and main.py is the outline."""
