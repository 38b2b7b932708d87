"""From delay, intensity and severity to the claims not yet reported; and backtests."""

from microreserve.reserving.backtesting import Backtest, backtest
from microreserve.reserving.forecast import Forecast
from microreserve.reserving.model import ReserveModel

__all__ = ["Backtest", "Forecast", "ReserveModel", "backtest"]
