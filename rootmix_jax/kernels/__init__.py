"""Array mathematics: pair terms, small matrices, moments, region masses, cubature."""
