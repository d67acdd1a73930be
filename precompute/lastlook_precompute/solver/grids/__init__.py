"""Where V is held, and the matrices over those states."""
