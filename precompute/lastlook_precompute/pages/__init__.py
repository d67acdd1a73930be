"""How every offline result is printed, drawn and written."""
