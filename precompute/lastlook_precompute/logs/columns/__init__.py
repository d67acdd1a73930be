"""Which of a sheet's columns is which, and what their cells mean."""
