"""The errors of a call that cannot be split."""


class CannotSplit(ValueError):
    """`reason` finishes the sentence "It cannot be split, because ..."."""

    def __init__(self, pipeline: str, reason: str) -> None:
        super().__init__(pipeline, reason)
        self.pipeline, self.reason = pipeline, reason

    def __str__(self) -> str:
        return f"{self.pipeline} cannot be split, because {self.reason}. A plain call, without a budget, still works."


class Interrupted(RuntimeError):
    """A callback has set the pipeline's `_interrupt`."""

    def __str__(self) -> str:
        return (
            "A callback set `_interrupt`, which stops only a plain call: with trees every path must run to its end. "
            "To stop early, raise an error in the callback, or leave the loop over `stream`."
        )
