"""Adding to an error that others raised."""


def explain(error: BaseException, text: str) -> None:
    """Append `text` to the message of `error`, so that a log of `str(error)` has it too."""
    if isinstance(error, OSError) and error.strerror:
        if error.filename is None:
            error.strerror += f"\n{text}"
    elif isinstance(error, Exception) and error.args == (str(error),):
        error.args = (f"{error}\n{text}",)
    if text not in str(error):
        error.add_note(text)
