"""``python -m ratorch``, which is the command ``ratorch``."""

from ratorch.cli import main

if __name__ == "__main__":
    main()
