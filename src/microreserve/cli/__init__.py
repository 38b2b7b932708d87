"""The `microreserve` command. Nothing heavy is imported until its settings have been checked."""

from microreserve.cli.app import main

__all__ = ["main"]
