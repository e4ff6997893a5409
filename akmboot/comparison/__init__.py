"""Other estimators from the papers, for Monte Carlo studies. They are not offered for real data."""
