"""The types that the public functions take and return, for your own annotations."""

from botorch_dkn._util import FilePath
from botorch_dkn.model.parts import Parts
from botorch_dkn.prior.recipe import RecipeOptions, TrainingOptions
from botorch_dkn.run.advice import Advice
from botorch_dkn.space.parameters import Parameter
from botorch_dkn.space.values import Value
from botorch_dkn.tables.read import Tasks

__all__ = [
    "Advice",
    "FilePath",
    "Parameter",
    "Parts",
    "RecipeOptions",
    "Tasks",
    "TrainingOptions",
    "Value",
]
