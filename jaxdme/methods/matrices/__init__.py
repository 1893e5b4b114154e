"""The whole law of one variable on nodes, moved by matrices."""

from .base import NodeMethod
from .method import TransitionMatrices, is_shared
from .path_integral import PathIntegral

__all__ = ["NodeMethod", "PathIntegral", "TransitionMatrices", "is_shared"]
