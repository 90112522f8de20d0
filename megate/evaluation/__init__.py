"""Scoring plans, comparing schemes, and replaying demands and failures."""

from megate.evaluation.comparison import Row, compare
from megate.evaluation.score import ClassScore, Score, evaluate
from megate.evaluation.simulation import Failure, Replay, simulate

__all__ = ["ClassScore", "Failure", "Replay", "Row", "Score", "compare", "evaluate", "simulate"]
