"""How a sheet is laid out: which column is which, and how its cells are written."""
