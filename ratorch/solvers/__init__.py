"""Methods that improve boresights. Each is a step for the one loop in :mod:`.loop`."""
