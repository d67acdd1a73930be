"""A model's keys, and reading them from TOML."""
