"""The control problem: the desk, its clients, and the best answer to one request."""
