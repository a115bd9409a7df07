"""Runs the command ``ratorch`` as ``python -m ratorch``."""

from ratorch.cli import main

if __name__ == "__main__":
    main()
