"""From the live entries of a cut to the matrix that operators see, in the layouts they ask for."""
