"""This package reads response matrices and dispersions, in the forms that sites keep them."""
