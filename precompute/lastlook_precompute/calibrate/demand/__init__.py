"""How the rate of requests depends on the offset and on the rejection score."""
