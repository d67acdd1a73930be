"""Files, tables and progress, as a person sees them."""
