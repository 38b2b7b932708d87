"""Buecher and Rosenstock's ECME for the BDEGP law, and the search over its Erlang shapes."""
