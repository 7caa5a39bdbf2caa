"""The error for a part of a model that has no formula."""

SAVE_INSTEAD = "or keep the model with io.save"


class NoFormula(ValueError):
    def __init__(self, part: str, what: str, remedy: str) -> None:
        super().__init__(f"Cannot export {part}, which {what}. {remedy}.")
