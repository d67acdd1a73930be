"""Where books are kept: a SQLite file, or Redis."""
