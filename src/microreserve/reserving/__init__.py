"""From delay, intensity and severity to the claims not yet reported; and backtests."""

from microreserve.reserving.backtesting import Backtest, backtest
from microreserve.reserving.forecast import Forecast
from microreserve.reserving.model import ReserveModel
from microreserve.reserving.movement import Movement

__all__ = ["Backtest", "Forecast", "Movement", "ReserveModel", "backtest"]
