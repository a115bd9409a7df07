"""The statement of a problem: its cells, its objective, its variables and its constraints."""
