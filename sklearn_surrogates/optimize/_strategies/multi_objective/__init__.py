"""Several objectives: the steps that grow a front, and the front of the models themselves."""

# Stored pickles look for the class here.
from .optimizer import MultiObjectiveEGO as MultiObjectiveEGO
