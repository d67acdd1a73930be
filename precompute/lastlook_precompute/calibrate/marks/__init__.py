"""The latency from a quote to its request, and how the mid moves in that time."""
