"""What every start and method works on: the objective over a link's boresights."""
