"""The error that ends a simulation."""


class SimulationError(RuntimeError):
    """A simulation diverged or ran out of its step budget.

    Attributes:
        time: how far it came, on the clock of `times`.
        start: the start's index in the batch, or `None` for a single start.
        diverged: whether the state left every bound, rather than the steps running out.
    """

    def __init__(
        self,
        message: str,
        time: float = float("nan"),
        start: int | None = None,
        diverged: bool = False,
    ) -> None:
        super().__init__(message)
        self.time = time
        self.start = start
        self.diverged = diverged
