class FormatError(ValueError):
    """A file's content is wrong. The caller adds the file's name."""
