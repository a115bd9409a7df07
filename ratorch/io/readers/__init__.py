"""From arrays and tables to scatterers and paths, with one file for each outside tool."""
