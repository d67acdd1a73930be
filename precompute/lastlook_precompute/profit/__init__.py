"""What a desk earned and why, how that compares with its table, and which arm of a trial leads."""
