"""From solutions to a table whose axes are fine enough for linear lookup."""
