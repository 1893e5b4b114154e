"""The method that answers from simulated paths."""

from .method import DataEnsemble, Ensemble
