"""Fung, Badescu and Lin's ECM for a gated mixture of experts, and the choice of their number."""
