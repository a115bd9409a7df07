"""The search: its methods, the loop that they run in, and :func:`solve` above them."""
