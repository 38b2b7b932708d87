"""Portfolios with known truth, written in numpy and scipy apart from the models they test."""

from microreserve.simulation.portfolio import Portfolio, simulate
from microreserve.simulation.scenarios import SCENARIOS

__all__ = ["SCENARIOS", "Portfolio", "simulate"]
