"""The networks that map path geometry to boresights, their features and their weight files."""
