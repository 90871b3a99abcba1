"""A binary response with the probit link."""

from scipy.special import ndtr

from seqdesign_env.model.families.custom import CustomFamily, TabulatedBinary


class Probit(TabulatedBinary):
    """The chance of response 1 is Φ(η), where Φ is the standard normal distribution function."""

    name = "probit"
    given = CustomFamily(name, ndtr, lambda m: m * (1 - m), lambda u, m: u > 1 - m)
