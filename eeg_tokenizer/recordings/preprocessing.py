"""The path by which programs written against the first release import `Preprocessing`."""

from .signal.preprocessing import Preprocessing

__all__ = ["Preprocessing"]
