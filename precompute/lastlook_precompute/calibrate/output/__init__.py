"""A fit for people and programs to read: as TOML, as JSON, in sentences and as a page."""
