"""From data to the unknowns: MAP points, posteriors and rehearsals."""
