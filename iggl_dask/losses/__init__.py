"""The losses. Pass one by name, or as an object to change its constants."""

from iggl_dask.losses.base import Loss
from iggl_dask.losses.continuous import Gaussian, Hampel, Huber, Tukey
from iggl_dask.losses.counts import NegativeBinomial, Poisson
from iggl_dask.losses.custom import CustomLoss
from iggl_dask.losses.logistic import Bernoulli, Binomial, Multinomial
from iggl_dask.losses.margin import Hinge, Lorenz, Savage
from iggl_dask.losses.ordinal import Ordinal

__all__ = [
    "Bernoulli",
    "Binomial",
    "CustomLoss",
    "Gaussian",
    "Hampel",
    "Hinge",
    "Huber",
    "Lorenz",
    "Loss",
    "Multinomial",
    "NegativeBinomial",
    "Ordinal",
    "Poisson",
    "Savage",
    "Tukey",
]
