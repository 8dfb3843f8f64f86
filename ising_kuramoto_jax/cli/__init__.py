"""The command line: parse, call, print. Commands import the rest when they run."""

from .app import main

__all__ = ["main"]
