"""Control variates: the generator, applied to functions whose averages are therefore zero."""

from .variates import Controls

__all__ = ["Controls"]
