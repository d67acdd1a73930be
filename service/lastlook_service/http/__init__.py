"""HTTP itself: sockets, auth, parsing, refusals and the schema. It knows no route."""
