"""What a user is told about a solved desk: its headline figures, and warnings."""
