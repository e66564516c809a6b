"""The programs around ringway, as the tests drive them."""
