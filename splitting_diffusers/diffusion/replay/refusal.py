"""The error for a pipeline that cannot be split."""


class CannotSplit(ValueError):
    """`reason` finishes the sentence "It cannot be split, because ..."."""

    def __init__(self, pipeline: str, reason: str) -> None:
        super().__init__(pipeline, reason)
        self.pipeline, self.reason = pipeline, reason

    def __str__(self) -> str:
        return f"{self.pipeline} cannot be split, because {self.reason}. A plain call, without a budget, still works."
