"""One file for each data set, or labelling tool's export, of single dates."""
