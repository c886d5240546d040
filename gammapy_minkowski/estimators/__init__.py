"""The estimators, and the options and result class that they share."""
