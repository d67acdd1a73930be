"""What a desk's logs show when they are taken together."""
