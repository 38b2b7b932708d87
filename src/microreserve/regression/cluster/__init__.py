"""Clusters of rows, each with its own law of the features and its own regression."""

from microreserve.regression.cluster.model import ClusterWeighted

__all__ = ["ClusterWeighted"]
