"""Which quote each request answered, and when the desk was open."""
