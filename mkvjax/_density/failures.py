"""The two ways in which the solver stops short. Each message ends a sentence."""


class Unsolved(Exception):
    """The tolerance is out of reach."""


class NotServed(ValueError):
    """The question has no answer on a grid."""

    def __init__(self, cause: str):
        super().__init__(f"FokkerPlanck cannot serve this: {cause}. Use mkvjax.Adaptive.")
        self.cause = cause


NEVER_RESTS = "the law never comes to rest, as it {}"
