"""Error laws for ``fit``. ``family=`` takes one of these objects, or its text."""

from pminfluence.families._catalogue import (
    ContaminatedNormal,
    JointLogistic,
    JointNormal,
    JointPowerExponential,
    JointStudentT,
    Logistic,
    Normal,
    PowerExponential,
    SahuSkewNormal,
    SkewNormal,
    SkewT,
    Slash,
    StudentT,
)
from pminfluence.families._family import Family

__all__ = [
    "ContaminatedNormal",
    "Family",
    "JointLogistic",
    "JointNormal",
    "JointPowerExponential",
    "JointStudentT",
    "Logistic",
    "Normal",
    "PowerExponential",
    "SahuSkewNormal",
    "SkewNormal",
    "SkewT",
    "Slash",
    "StudentT",
]
