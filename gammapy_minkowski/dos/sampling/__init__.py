"""Estimates of the density of states from random walks, after Wang and Landau."""
