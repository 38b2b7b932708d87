"""Files of triangles: from a `sheet` to its `cells`, and by their `labels` onto a `calendar`."""

from microreserve.data.triangle.factors import read_factors

__all__ = ["read_factors"]
