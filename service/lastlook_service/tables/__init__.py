"""The tables being served, and the stateless routes that price from them."""
