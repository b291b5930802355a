"""Errors. Each also derives from the built-in type that Pyro raises in the same place."""


class CVIError(Exception):
    """The base of every error of this package.

    Each is also of the built-in type that Pyro raises in the same place: ``ValueError`` for a bad
    option, a bad checkpoint or a density that is not finite, ``NotImplementedError`` for what CVI
    cannot fit, ``KeyError`` for an unknown site, and torch's own type for data that torch cannot
    compute with. What the model itself raises passes through unchanged.
    """


class OptionError(CVIError, ValueError):
    """An argument of ``CVI`` or ``AutoNatural`` is invalid."""


class ModelError(CVIError, ValueError):
    """The model, with these arguments, does not define a posterior."""


class OutOfBoundsError(ModelError):
    """At the latents' values, an argument or an observation is outside its constraint."""


class NumericalError(CVIError, ValueError):
    """A log-density or its gradient is not finite."""


class UnsupportedError(CVIError, NotImplementedError):
    """The program is valid Pyro, but CVI cannot fit it."""

    def __init__(self, message: str, site: str | None = None) -> None:
        super().__init__(message)
        self.site = site  # the latent whose family or structure is the obstacle, if one is


class NotReadyError(CVIError, RuntimeError):
    """The guide has not seen the model's arguments yet."""


class CheckpointError(CVIError, ValueError):
    """A checkpoint is damaged, of a later format, or another model's."""


class MissingPackageError(CVIError, ImportError):
    """An optional dependency is not installed."""


class RankError(CVIError, RuntimeError):
    """Another process of a sharded fit has failed, died or gone another way."""


class UnknownSiteError(CVIError, KeyError):
    """No site has the name asked for."""

    def __str__(self) -> str:
        # KeyError would print the sentence in quotes.
        return str(self.args[0])


class DataRuntimeError(CVIError, RuntimeError):
    """Torch cannot compute with the data's shapes or types."""


class DataTypeError(CVIError, TypeError, AttributeError):
    """The data is no tensor."""


class DataIndexError(CVIError, IndexError):
    """The data holds an index that does not exist."""


class EmptyPlateError(CVIError, ZeroDivisionError):
    """A plate has no rows."""


class InternalError(CVIError, AssertionError):
    """An assumption of this package, or of Pyro's, does not hold for the program."""


# For what torch or Pyro raises about bad data, the error that says it with the site's name.
DATA_ERRORS: dict[type, type[Exception]] = {
    ValueError: ModelError,
    RuntimeError: DataRuntimeError,
    TypeError: DataTypeError,
    AttributeError: DataTypeError,
    IndexError: DataIndexError,
    ZeroDivisionError: EmptyPlateError,
}


class FallbackWarning(UserWarning):
    """CVI cannot take its own steps on this program, and takes SVI's."""


class ConvergenceWarning(UserWarning):
    """``fit`` stopped before it met its tolerance, or its starts led to different optima."""
