"""The model file that the manual and its notebook use."""

from pathlib import Path


def example_mod() -> Path:
    """The path of a small New Keynesian model in Dynare's language.

    Its observables are columns of `us_macro`, and it has priors but no data file.

    Examples:
        >>> import bridgejax as bj
        >>> bj.datasets.example_mod().name
        'new_keynesian.mod'
    """
    return Path(__file__).with_name("new_keynesian.mod")
